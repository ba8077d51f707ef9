"""The chances of a grid's peaks, on generated load."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from tests.support.grid import chances_as_given, grid_load, highest_days
from upmrd.model.coincident import CoincidentCharge, GridLoad, PeakShares, PeakWindow, day_of
from upmrd.model.cycle import Calendar
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.tariffs.coincident.chances import GridDays
from upmrd.tariffs.coincident.likely import as_they_may_fall, likely_peaks
from upmrd.tariffs.coincident.record import corrected

# At 12 a kW for each peak, this pays for a reward and a restart on the paper's machines.
WORTH_HOLDING = 0.002
ZONE = "America/New_York"
SUMMER = Slots(pd.Timestamp("2024-06-01", tz=ZONE).tz_convert("UTC").to_pydatetime(), 122 * 24, 60, ZONE)


def charge_on(load, peaks=5, months=(6, 7, 8, 9)):
    slots = Slots(
        load.index[0].to_pydatetime(), len(load), (load.index[1] - load.index[0]).seconds // 60, ZONE
    )
    forecast = load["forecast"].to_numpy() if "forecast" in load else None
    return CoincidentCharge("peaks", 60, months, peaks, GridLoad(slots, load["actual"].to_numpy(), forecast))


def shares(charge, now, cycle=SUMMER, alerts=(), warn=pytest.fail):
    return likely_peaks(charge, cycle, pd.Timestamp(now).to_pydatetime(), alerts, warn).shares


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("columns", [["actual", "forecast"], ["actual"]])
@pytest.mark.parametrize("first_day", ["2022-10-01", "2024-05-01"])
def test_each_true_peak_is_given_a_chance_and_most_hours_none(seed, columns, first_day):
    load = grid_load("2022-10-01", 740, seed, ZONE).loc[first_day:, columns]
    charge = charge_on(load)
    for peak in highest_days(load["actual"].tz_convert(ZONE)["2024-06":"2024-09"], 5):
        found, slot = shares(charge, peak), SUMMER.index(peak)
        assert found.sum() == pytest.approx(5, abs=0.01)
        assert found[slot] > WORTH_HOLDING
        assert (found[slot : slot + 24] > WORTH_HOLDING).sum() <= 10


def test_chances_are_corrected_by_how_they_would_have_done_last_summer():
    load = grid_load("2023-04-01", 450, 1, ZONE)
    given, were_peaks = chances_as_given(load, 2023, ZONE, "each_month")
    factor = (were_peaks.sum() + 1) / (given.sum() + 1)
    charge, today = charge_on(load, "each_month"), day_of(pd.Timestamp("2024-06-10 12:00", tz=ZONE), ZONE)
    days, period, thin = GridDays.of(charge.grid), charge.period_of(today), np.full((30, 24), 1 / 30 / 24)
    found = corrected(thin, days, charge, period, today, 12)
    assert abs(factor - 1) > 0.2
    assert found.sum() == pytest.approx(1)
    assert [*found[9, 12:], *found[10]] == pytest.approx([factor * found[20, 0]] * 36, rel=0.1)
    sure = np.zeros((30, 24))
    sure[9, 16] = 1
    assert corrected(sure, days, charge, period, today, 12) == pytest.approx(sure)


def test_neither_later_load_nor_a_forecast_that_is_not_out_is_seen():
    load, now = grid_load("2024-04-01", 200, 0, ZONE), pd.Timestamp("2024-07-10 11:30", tz=ZONE)
    other = load.copy()
    other.loc[now.floor("h") :, "actual"] *= 1.2
    other.loc[now.ceil("D") :, "forecast"] *= 1.2
    assert (shares(charge_on(load), now) == shares(charge_on(other), now)).all()
    noon, tomorrow = now.ceil("h"), slice(SUMMER.index(now.ceil("D")), SUMMER.index(now.ceil("D")) + 24)
    other["actual"] = load["actual"]
    assert (
        shares(charge_on(other), noon)[tomorrow].sum() > shares(charge_on(load), noon)[tomorrow].sum() + 0.3
    )


def test_load_that_is_a_day_late_still_gives_chances():
    load = grid_load("2024-04-01", 200, 0, ZONE)
    peak = load["actual"]["2024-06":"2024-09"].idxmax()
    load.loc[peak - pd.Timedelta(hours=30) :, "actual"] = np.nan
    assert shares(charge_on(load), peak)[SUMMER.index(peak)] > 0.02


def test_quarter_hours_and_clock_changes_keep_one_peak_a_month():
    load = grid_load("2024-01-01", 360, 0, ZONE).resample("15min").interpolate()
    for month in (3, 11):
        for minutes in (5, 60):
            cycle = Calendar(timezone=ZONE, slot_minutes=minutes).cycle_on(date(2024, month, 1))
            found = shares(charge_on(load, "each_month", (month,)), f"2024-{month}-12 15:00Z", cycle)
            assert found.sum() == pytest.approx(1, abs=0.01)


def test_without_recent_load_any_afternoon_is_as_likely_and_an_alert_is_likelier():
    warnings, start = [], unix(SUMMER.at(16))
    charge = charge_on(grid_load("2024-05-30", 200, 0, ZONE))
    found = shares(charge, SUMMER.start, alerts=[PeakWindow(start, start + 7200, 0.6)], warn=warnings.append)
    usual = 5 / 122 / 5
    assert found[12:21] == pytest.approx([0, 0, usual, usual, 0.3, 0.3, usual, 0, 0], abs=1e-6)
    assert "add recent load" in warnings[0]


def test_a_card_is_chosen_with_a_thin_chance_gathered_on_one_day():
    afternoons = np.tile((np.arange(24) // 4 == 4) * 0.0002, 122)
    thin = PeakShares("peaks", 12, 60, afternoons, provisional=True)
    early, late = (as_they_may_fall(thin, SUMMER, place).shares for place in (0.1, 0.9))
    assert early[early > 0] == pytest.approx([122 * 0.0002] * 4)
    assert (early.argmax(), late.argmax()) == (12 * 24 + 16, 109 * 24 + 16)


@pytest.mark.parametrize("has_load", [True, False])
def test_a_day_that_does_not_count_has_no_chance_even_with_an_alert(has_load):
    load, saturday = grid_load("2023-04-01", 560, 0, ZONE), pd.Timestamp("2024-07-20 16:00", tz=ZONE)
    load.loc[saturday.floor("D") : saturday.ceil("D")] *= 1.3
    any_day = charge_on(load) if has_load else replace(charge_on(load), grid=None)
    charge = replace(any_day, weekdays=(0, 1, 2, 3, 4), holidays=("2024-07-04", "2024-09-02"))
    alerts = [PeakWindow(unix(saturday), unix(saturday) + 3600, 0.9)]
    found = shares(charge, saturday, alerts=alerts)
    is_off = (SUMMER.local.day_of_week > 4) | SUMMER.local.strftime("%F").isin(charge.holidays)
    assert (found[is_off].sum(), found.sum()) == pytest.approx((0, 5), abs=0.01)
    assert shares(any_day, saturday, alerts=alerts)[SUMMER.index(saturday)] >= 0.9


def test_days_that_are_too_near_a_sure_peak_have_no_chance():
    load, peak = grid_load("2023-04-01", 560, 0, ZONE), pd.Timestamp("2024-07-10", tz=ZONE)
    day = pd.Timedelta(days=1)
    local_days = load.index.tz_convert(ZONE).normalize()
    load[local_days == peak] *= 2
    load[local_days == peak + 3 * day] *= 1.7
    charge, number = charge_on(load, 3), SUMMER.index(peak) // 24
    near, clear = (
        shares(replace(charge, clear_days=days), peak + 5 * day).reshape(-1, 24).sum(axis=1)
        for days in (0, 10)
    )
    assert near[number + 3] > 0.9
    assert clear[number - 10 : number + 11] == pytest.approx([0] * 10 + [1] + [0] * 10, abs=0.02)
    assert clear.sum() == pytest.approx(3, abs=0.01)
