"""Baselines and payments, against sums done by hand."""

from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from upmrd.model.demand_response import DemandResponse, EventBaseline
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.store.entries import CalledEvent
from upmrd.tariffs.demand_response.called import spans_in
from upmrd.tariffs.demand_response.pricing import priced_events
from upmrd.tariffs.demand_response.promise import contract_results
from upmrd.tariffs.demand_response.settlement import PowerHistory, settle

ZONE = "America/New_York"


def at(day, hour=0.0):
    """Of March 2024, whose clocks go forward on Sunday the 10th."""
    return datetime(2024, 3, 1, tzinfo=ZoneInfo(ZONE)) + timedelta(day - 1, hours=hour)


CYCLE = Slots(at(1).astimezone(ZoneInfo("UTC")), 743, 60, ZONE)
HOURS = CYCLE.span(-60 * 24, 800)
CONTRACT = DemandResponse("dr: events", EventBaseline(), per_kwh=1.0, per_kw_month=18.0)
UNADJUSTED = EventBaseline(adjustment="none")


def event(day, first=14, last=18, tariff=""):
    return CalledEvent(unix(at(day, first)), unix(at(day, last)), tariff)


def history(changes=(), first_day=-58):
    """1,000 kW at night. From 14:00 to 18:00 it is 1,000 and the day of March, so each day can be told."""
    days = (HOURS.local.tz_localize(None).normalize() - np.datetime64("2024-02-29")).days.to_numpy()
    kw = 1000.0 + days * ((HOURS.local.hour >= 14) & (HOURS.local.hour < 18))
    kw[days < first_day] = np.nan
    for day, first, last, value in changes:
        kw[HOURS.index(at(day, first)) : HOURS.index(at(day, last))] = value
    return kw


def settled(events, kw, contract=CONTRACT, unmanaged_kw=None):
    power = PowerHistory(HOURS.edges[: len(kw) + 1], kw, kw if unmanaged_kw is None else unmanaged_kw, 0 * kw)
    return settle(
        [(contract, one) for one in spans_in(CYCLE, contract, [contract], events)], events, power, CYCLE
    )


def days_of(found):
    return [int(day[8:]) for day in found.baseline_days]


def test_ten_of_ten_takes_business_days_without_events_by_the_local_clock():
    contract = replace(CONTRACT, holidays=("2024-03-18",))
    kw = history([(20, 14, 18, 600), (20, 10, 13, 1100), (20, 13, 14, 5000), (13, 14, 18, 2000)])
    first, second = settled([event(13), event(20)], kw, contract)
    assert days_of(second) == [4, 5, 6, 7, 8, 11, 12, 14, 15, 19]
    assert (second.unadjusted_baseline_kw, second.adjustment_ratio) == pytest.approx((1010.1, 1.1))
    cut_kw = 1010.1 * 1.1 - 600
    assert (second.cut_kw, second.energy_payment, second.monthly_payment, second.payment) == pytest.approx(
        (cut_kw, 4 * cut_kw, 9 * cut_kw, 13 * cut_kw)
    )
    assert (first.cut_kw, first.payment, second.estimated) == (0, 0, False)


def test_an_event_at_a_weekend_takes_four_like_days():
    (found,) = settled([event(23)], history())
    assert days_of(found) == [9, 10, 16, 17]


@pytest.mark.parametrize(
    ("adjustment", "morning_kw", "baseline_kw"),
    [
        ("ratio", 900, 0.9 * 1015.25),
        ("ratio", 100, 0.8 * 1015.25),
        ("ratio", 9000, 1.2 * 1015.25),
        ("difference", 950, 1015.25 - 50),
        ("difference", 9000, 1.2 * 1015.25),
        ("none", 9000, 1015.25),
    ],
)
def test_the_highest_four_of_five_under_each_adjustment(adjustment, morning_kw, baseline_kw):
    contract = replace(CONTRACT, baseline=EventBaseline((4, 5), adjustment=adjustment))
    (found,) = settled([event(20)], history([(20, 10, 13, morning_kw), (18, 14, 18, 10)]), contract)
    assert (days_of(found), found.baseline_kw) == ([13, 14, 15, 19], pytest.approx(baseline_kw))


def test_under_five_days_are_filled_up_with_the_highest_that_had_events():
    events = [event(day) for day in (11, 12, 13, 14, 20)]
    found = settled(events, history([(11, 14, 18, 3000)], first_day=11))[-1]
    assert (days_of(found), found.estimated) == ([11, 14, 15, 18, 19], True)


def test_with_no_earlier_day_an_event_earns_nothing_and_says_why():
    (found,) = settled([event(20)], history([(20, 14, 18, 0)], first_day=20))
    assert (found.baseline_kw, found.payment) == (None, 0)
    assert "no like day is known" in found.remarks[0]


def test_events_that_overlap_touch_or_repeat_are_paid_once():
    kw = history([(20, 14, 18, 600)])
    parts = [
        event(20, 14, 16),
        event(20, 15, 17),
        event(20, 17, 18),
        event(20, 14, 16, "dr"),
        event(21, tariff="x"),
    ]
    assert settled(parts, kw) == settled([event(20)], kw)


def test_a_running_event_is_settled_as_far_as_it_is_booked_and_a_coming_one_takes_no_share():
    kw = history([(20, 14, 18, 600)])[: HOURS.index(at(20, 15))]
    (found,) = settled([event(20), event(27)], kw)
    assert (found.complete, found.payment) == (False, pytest.approx((1012.3 - 600) * (1 + 18)))


def test_an_export_is_no_cut_and_part_of_a_slot_is_marked():
    (found,) = settled(
        [event(20, 14.5, 18)], history([(20, 14, 18, -500)]), replace(CONTRACT, baseline=UNADJUSTED)
    )
    assert (found.energy_payment, found.estimated) == (pytest.approx(3.5 * 1012.3), True)


def test_shaving_on_other_days_is_shown_as_lost_baseline():
    shaved = history([*((day, 14, 18, 900) for day in range(1, 20)), (20, 14, 18, 600)])
    unmanaged = history([(20, 14, 18, 1000)])
    (found,) = settled([event(20)], shaved, unmanaged_kw=unmanaged)
    assert (found.payment, found.unmanaged_payment) == pytest.approx((22 * 300, 22 * 12.3))
    assert (found.baseline_lost_kw, found.baseline_cost) == pytest.approx((112.3, 22 * 112.3))


def test_a_firm_level_is_broken_slot_by_slot():
    contract = DemandResponse("dr: events", None, 0, 8, committed_kw=300, firm_kw=700, penalty_per_kwh=6)
    (found,) = settled([event(20)], history([(20, 14, 17, 100), (20, 17, 18, 750)]), contract, history())
    assert (found.payment, found.unmanaged_payment, found.peak_kw) == (-6 * 50, -6 * 4 * 320, 750)
    assert [replace(contract, months=one).committed_payment(CYCLE) for one in ((3,), (7,))] == [2400, 0]


def test_the_promise_is_the_most_that_nine_events_in_ten_kept():
    (found,) = settled([event(20)], history())
    events = [found.model_copy(update={"cut_kw": kw, "peak_kw": 100 - kw}) for kw in range(1, 21)]
    (twenty,), (six,) = contract_results(events), contract_results(events[5:11])
    assert (twenty.promise_kw, twenty.promise_firm_kw, six.promise_kw) == (3, 97, 6)


def test_likely_events_fall_on_business_days_in_season_and_together_carry_the_monthly_part():
    contract, start = replace(CONTRACT, events_per_month=3), unix(CYCLE.start)
    likely = priced_events([contract], [], CYCLE, start, 0.5)
    assert [datetime.fromtimestamp(one.start, ZoneInfo(ZONE)).strftime("%a %H") for one in likely] == [
        "Wed 14",
        "Fri 14",
        "Tue 14",
    ]
    assert sum(4 * one.per_kwh for one in likely) == pytest.approx(3 * 4 + 18)
    with_one_called = priced_events([contract], [event(4)], CYCLE, start, 0.5)
    assert [one.is_likely for one in with_one_called] == [False, True, True]
    (rare,) = priced_events([replace(contract, events_per_month=0.25)], [], CYCLE, start, 0.5)
    assert 4 * rare.per_kwh == pytest.approx(0.25 * (4 + 18))
    assert priced_events([replace(contract, months=(7, 8))], [], CYCLE, start, 0.5) == ()
