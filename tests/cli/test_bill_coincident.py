"""`upmrd bill` on coincident charges, against sums worked out here."""

import numpy as np
import pandas as pd
import pytest

from tests.support.grid import grid_load, highest_days
from upmrd.model.errors import InputError
from upmrd.plugin.testing import check_tariff
from upmrd_coincident import Coincident

SUMMER = 'source = "coincident"\nper_kw_year = 60\nmonths = [6, 7, 8, 9]\n'
MONTHLY = SUMMER + 'peaks = "each_month"\n'
TABLE = 'path = "grid.csv"\ncolumn = "actual"\nforecast_column = "forecast"\n'


def site_kw(start, days, step="h"):
    """No two readings are alike, so a peak that is out by one shows."""
    times = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=step, tz="UTC")[:-1]
    return pd.Series(np.random.default_rng(1).permutation(len(times)) + 1000.0, times)


@pytest.fixture
def grid(tmp_path):
    load = grid_load("2024-05-01", 370)
    load.to_csv(tmp_path / "grid.csv")
    return load


@pytest.fixture
def power(meter):
    readings = site_kw("2024-05-01", 370)
    return readings, meter(readings.to_numpy(), start="2024-05-01")


def starts(cycles):
    lines = [line for cycle in cycles for line in cycle["lines"]]
    return [pd.Timestamp(peak["start"]) for line in lines for peak in line["grid_peaks"] or ()]


def test_ercots_four_peaks_of_2018(bill, meter, shared):
    readings = site_kw("2018-05-01", 190)
    table = TABLE.replace("grid.csv", str(shared / "cases/coincident-ercot/system-load.csv"))
    cycles, warnings = bill(
        meter(readings.to_numpy(), start="2018-05-01"),
        "--cycles",
        "4",
        tariff=MONTHLY + table,
        cycle='timezone = "America/Chicago"',
        at="2018-06-01",
    )
    peaks = [pd.Timestamp(f"2018-{day} 16:00-05:00") for day in ("06-27", "07-19", "08-23", "09-19")]
    assert starts(cycles) == peaks
    assert [cycle["bill"] for cycle in cycles] == pytest.approx([15 * readings[peak] for peak in peaks])
    assert sum(cycle["coincident_charge"] for cycle in cycles) == pytest.approx(60 * readings[peaks].mean())
    assert warnings == ""


@pytest.mark.parametrize("calendar", ["", "start_day = 15", "days = 10\nanchor = 2024-05-15"])
@pytest.mark.parametrize(
    ("months", "first", "last"), [([6, 7, 8, 9], "2024-06", "2024-09"), ([12, 1, 2], "2024-12", "2025-02")]
)
def test_a_seasons_five_highest_days_are_billed_where_they_fall(
    bill, grid, power, calendar, months, first, last
):
    readings, file = power
    tariff = f'source = "coincident"\nper_kw_year = 60\nmonths = {months}\npeaks = 5\n{TABLE}'
    count = "30" if "days" in calendar else "11"
    cycles, _ = bill(file, "--cycles", count, tariff=tariff, cycle=calendar, at="2024-05-20")
    peaks = highest_days(grid["actual"][first:last], 5)
    assert starts(cycles) == peaks
    for cycle in cycles:
        inside = [
            peak for peak in peaks if cycle["cycle"]["start"] <= peak.isoformat() < cycle["cycle"]["end"]
        ]
        assert cycle["bill"] == pytest.approx(12 * readings[inside].sum())
    assert cycles[0]["lines"] == [] or calendar == "start_day = 15"


def test_the_line_stands_apart_from_the_minimum_and_says_when_it_is_invoiced(bill, grid, power):
    readings, file = power
    tariff = f'{MONTHLY}{TABLE}[[tariff]]\nsource = "rates"\nminimum_per_cycle = 1e6'
    text, _ = bill(file, tariff=tariff, text=True)
    peak = grid["actual"]["2024-06"].idxmax()
    assert f"{15 * readings[peak]:,.2f}  at {peak:%Y-%m-%d %H:%M}; invoiced the next year" in text
    assert f"{1e6 + 15 * readings[peak]:,.2f}" in text


def test_a_season_that_the_table_does_not_finish_is_provisional(bill, grid, power, tmp_path):
    readings, file = power
    grid[:"2024-07-10"].to_csv(tmp_path / "grid.csv")
    (june,), warnings = bill(file, tariff=f"{SUMMER}peaks = 5\n{TABLE}")
    so_far = [peak for peak in highest_days(grid["actual"]["2024-06":"2024-07-10"], 5) if peak.month == 6]
    assert june["bill"] == pytest.approx(12 * readings[so_far].sum())
    assert june["lines"][0]["provisional"]
    assert "no load of the grid for 2024-07-11T00:00:00+00:00 to 2024-10-01" in warnings
    with pytest.raises(InputError, match="has no load of the grid for 2024-08-01"):
        bill(file, tariff=MONTHLY + TABLE, at="2024-08-01")


@pytest.mark.parametrize("table", [TABLE, ""])
def test_an_announced_quarter_hour_settles_its_month(bill, grid, meter, table):
    readings = site_kw("2024-06-01", 32, "15min")
    tariff = f"{MONTHLY}{table}interval_minutes = 15\nknown_peaks = [2024-06-20T16:45:00]"
    file = meter(readings.to_numpy(), "15min", "kw")
    (june,), warnings = bill(file, tariff=tariff, cycle='timezone = "America/Chicago"')
    assert june["bill"] == pytest.approx(15 * readings["2024-06-20 21:45"])
    assert (june["lines"][0]["provisional"], warnings) == (False, "")


def test_a_finer_meter_is_averaged_over_the_peak_and_a_coarser_one_is_questioned(bill, grid, meter, tmp_path):
    quarters = site_kw("2024-06-01", 30, "15min")
    peak = grid["actual"]["2024-06"].idxmax()
    (june,), _ = bill(meter(quarters.to_numpy(), "15min", "kw"), tariff=MONTHLY + TABLE)
    assert june["bill"] == pytest.approx(15 * quarters.resample("h").mean()[peak])
    grid.resample("15min").interpolate().to_csv(tmp_path / "grid.csv")
    _, warnings = bill(meter([100] * 720), tariff=MONTHLY + TABLE)
    assert "a peak lasts 15 minutes" in warnings


def test_a_spike_in_the_table_is_questioned(bill, grid, power, tmp_path):
    grid.loc["2024-06-03 04:00", "actual"] = 2e9
    grid.to_csv(tmp_path / "grid.csv")
    assert "leaps and falls back at 2024-06-03T04:00" in bill(power[1], tariff=MONTHLY + TABLE)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ('peaks = "4cp"', 'should be "each_month", or a number'),
        ("peaks = true", 'should be "each_month", or a number'),
        ("peaks = 0", "from 1 to 28"),
        ('peaks = 5\ncolumn = "actual"', "add path"),
        ('peaks = 5\npath = "grid.csv"\nforecast_column = "forecast"', "needs `column`"),
        ('peaks = 5\npath = "grid.csv"', "column"),
        ("peaks = 5\nknown_peaks = [2024-06-20T16:00:00]", "give exactly 5, or none"),
        ("peaks = 1\nknown_peaks = [2024-05-20T16:00:00]", "is not in one of the months"),
        ("peaks = 1\nknown_peaks = [2024-06-20]", "the start of each peak"),
        (f"peaks = 5\n{TABLE}interval_minutes = 7", "interval_minutes"),
        (f"peaks = 5\n{TABLE}interval_minutes = -60", "interval_minutes"),
        ("peaks = 5\npeak_hours = [19, 14]", "two whole hours of one day in order"),
    ],
)
def test_bad_options_name_the_fix(bill, grid, meter, options, message):
    with pytest.raises(InputError, match=message):
        bill(meter([100] * 720), tariff=SUMMER + options)


@pytest.mark.parametrize(("step", "message"), [("D", "cannot show when"), ("5min", "set interval_minutes")])
def test_a_table_of_the_wrong_step_is_refused(bill, grid, meter, tmp_path, step, message):
    grid["2024-06":"2024-06"].resample(step).first().ffill().to_csv(tmp_path / "grid.csv")
    with pytest.raises(InputError, match=message):
        bill(meter([100] * 720), tariff=MONTHLY + TABLE)


def test_it_passes_the_plugin_checks(grid, tmp_path):
    check_tariff(
        Coincident(per_kw_year=60, months=(7, 11), peaks=5, path=tmp_path / "grid.csv", column="actual")
    )
