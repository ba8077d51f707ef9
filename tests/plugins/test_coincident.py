"""Which intervals a rule bills: by the grid's load, or with none by alerts until its peaks are announced."""

from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from upmrd.model.coincident import PeakWindow
from upmrd.model.times import END_OF_TIME
from upmrd.plugin import Context, InputError, Slots
from upmrd.plugin.checks import checked_charges
from upmrd.plugin.testing import check_tariff, flat_bill
from upmrd.tariffs.coincident.true_peaks import billed_peaks
from upmrd_coincident import Coincident

JULY = Slots(datetime(2024, 7, 1, tzinfo=UTC), 31 * 24, 60, "UTC")
PJM = {
    "months": [6, 7, 8, 9],
    "peaks": 5,
    "weekdays": ["Monday", "tue", "wed", "thu", "fri"],
    "holidays": "NERC",
}
TRIADS = {"months": [11, 12, 1, 2], "peaks": 3, "clear_days": 10}


def alert(day, chance, hour=15):
    start = int(JULY.at(24 * day + hour).timestamp())
    return PeakWindow(start, start + 3600, chance)


@pytest.mark.parametrize(
    ("peaks", "alerts", "shares"),
    [
        ("each_month", [alert(1, 0.6), alert(2, 0.2)], [0.75, 0.25]),
        (5, [alert(1, 0.9), alert(2, 0.1)], [1, 1]),
        (2, [alert(1, 0.1), alert(2, 0.9), alert(3, 0.3)], [0.25, 1, 0.75]),
        (5, [alert(1, 0.6), alert(1, 0.2, hour=17), alert(2, 0.1)], [0.75, 0.25, 1]),
    ],
)
def test_alerts_share_the_peaks_and_no_day_has_more_than_one(tmp_path, peaks, alerts, shares):
    source = Coincident(per_kw_year=60, months=(6, 7, 8, 9), peaks=peaks)
    (charge,) = source.charges(JULY, Context(JULY.end, tmp_path))
    billed = billed_peaks(charge, JULY, JULY.end, alerts)
    assert [window.chance for window in billed.windows] == pytest.approx(shares)


@pytest.mark.parametrize(
    ("rule", "alerts", "shares"),
    [
        (PJM, [alert(3, 0.9), alert(4, 0.1), alert(5, 0.9)], {4: 1}),
        (
            {"months": [6, 7], "peaks": 2, "clear_days": 10},
            [alert(0, 0.6), alert(10, 0.2), alert(11, 0.4)],
            {0: 1, 11: 2 / 3},
        ),
    ],
    ids=["4 July and a Saturday", "too near"],
)
def test_an_alert_stands_for_no_peak_that_the_rule_forbids(tmp_path, rule, alerts, shares):
    (charge,) = Coincident(per_kw_year=60, **rule).charges(JULY, Context(JULY.end, tmp_path))
    by_day = billed_peaks(charge, JULY, JULY.end, alerts).shares.reshape(31, 24).sum(axis=1)
    assert {day: by_day[day] for day in np.flatnonzero(by_day)} == pytest.approx(shares)


def billed_starts(source, zone, first, stop):
    """On the local clock."""
    start, end = (pd.Timestamp(one, tz=zone).tz_convert("UTC").to_pydatetime() for one in (first, stop))
    slots = Slots(start, int((end - start).total_seconds()) // 1800, 30, zone)
    (charge,) = checked_charges(source.charges(slots, Context(end, None)), slots)
    billed = billed_peaks(charge, slots, END_OF_TIME, ())
    assert not billed.provisional
    return [f"{pd.Timestamp(one.start, unit='s', tz=zone):%Y-%m-%d %H:%M}" for one in billed.windows]


def source_on(folder, zone, step, peaks, /, **rule):
    """A flat load, but for the `peaks`, which are in falling order."""
    load = pd.Series(1000.0, pd.date_range("2019-01-01", "2020-06-01", freq=step, tz=zone, name="time"))
    load[pd.DatetimeIndex(peaks, tz=zone)] = 1100.0 - np.arange(len(peaks))
    load.rename("load").to_csv(folder / "grid.csv")
    return Coincident(per_kw_year=60, path=folder / "grid.csv", **rule)


def test_pjm_bills_neither_a_saturday_nor_a_holiday(tmp_path):
    days = ["07-19", "07-20", "07-21", "07-04", "09-02", "07-17", "07-10", "08-19", "07-29", "07-30"]
    peaks, zone = [f"2019-{day} 17:00" for day in days], "America/New_York"
    source = source_on(tmp_path, zone, "h", peaks, **PJM)
    assert billed_starts(source, zone, "2019-06-01", "2019-10-01") == sorted([peaks[0], *peaks[5:9]])
    assert flat_bill(source, date(2019, 7, 1), power_kw=10, timezone=zone) == pytest.approx(4 * 12 * 10)
    check_tariff(source, timezone=zone, dates=[date(2019, 7, 1)])
    any_day = Coincident(per_kw_year=60, path=source.path, months=source.months, peaks=5)
    assert billed_starts(any_day, zone, "2019-06-01", "2019-10-01") == sorted(peaks[:5])


@pytest.mark.parametrize(("days", "is_warned"), [({}, True), ({"weekdays": PJM["weekdays"]}, False)])
def test_five_peaks_on_any_day_are_questioned(tmp_path, days, is_warned):
    context = Context(JULY.end, tmp_path)
    Coincident(per_kw_year=60, months=[6, 7, 8, 9], peaks=5, **days).charges(JULY, context)
    assert any("PJM counts only weekdays" in one for one in context.warnings) == is_warned


def test_triads_are_ten_clear_days_apart_across_the_new_year(tmp_path):
    """5 January has nine clear days after 26 December, and being no Triad, it rules out no other."""
    days = ["2019-12-26", "2020-01-05", "2019-12-16", "2020-01-06", "2020-01-16", "2020-02-29", "2019-11-18"]
    peaks = [f"{day} 17:30" for day in days]
    source = source_on(tmp_path, "Europe/London", "30min", peaks, **TRIADS)
    assert billed_starts(source, "Europe/London", "2019-11-01", "2020-03-01") == [
        peaks[0],
        peaks[3],
        peaks[5],
    ]
    assert billed_starts(source, "Europe/London", "2020-01-01", "2020-02-01") == [peaks[3]]


@pytest.mark.parametrize("clear_days", [0, 4])
@pytest.mark.parametrize(("year", "holidays"), [(2017, ["07-04", "09-04"]), (2019, ["07-04", "09-02"])])
def test_a_real_grids_peaks_are_those_found_hour_by_hour(shared, year, holidays, clear_days):
    path, zone, found = shared / "cases/coincident-ercot/system-load.csv", "America/Chicago", []
    load = pd.read_csv(path, index_col=0, parse_dates=True)["actual"].tz_convert(zone)
    for time in load[f"{year}-06" : f"{year}-09"].sort_values(ascending=False, kind="stable").index:
        is_clear = all(abs((time.date() - one.date()).days) > clear_days for one in found)
        if len(found) < 5 and is_clear and time.day_of_week < 5 and f"{time:%m-%d}" not in holidays:
            found.append(time)
    source = Coincident(per_kw_year=60, path=path, column="actual", clear_days=clear_days, **PJM)
    expected = sorted(f"{one:%Y-%m-%d %H:%M}" for one in found)
    assert billed_starts(source, zone, f"{year}-06-01", f"{year}-10-01") == expected


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (PJM | {"known_peaks": ["2019-07-20T17:00"]}, "is on a day that weekdays or holidays leaves out"),
        (PJM | {"known_peaks": ["2012-07-04T17:00"]}, "is on a day that weekdays or holidays leaves out"),
        (TRIADS | {"known_peaks": ["2023-12-26T17:00", "2024-01-05T17:00"]}, "is not 10 clear days from"),
        (PJM | {"peaks": "each_month", "clear_days": 3}, "only for a number of peaks"),
        (PJM | {"clear_days": 30}, "may not hold 5 peaks; lower peaks or clear_days"),
        (PJM | {"weekdays": ["holiday"]}, "'holiday' is not a day; use mon, tue"),
    ],
)
def test_a_rule_that_cannot_hold_is_refused(tmp_path, rule, message):
    with pytest.raises((InputError, ValidationError), match=message):
        checked_charges(Coincident(per_kw_year=60, **rule).charges(JULY, Context(JULY.end, tmp_path)), JULY)
