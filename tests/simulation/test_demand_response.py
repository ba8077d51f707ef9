"""Backtests with paid events. Payments are checked against an aggregator's own sums."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.simulation.test_jobs import JOBS, MACHINE_KW
from tests.simulation.test_pauses import long_jobs
from tests.support import engine
from tests.support.aggregator import (
    contract,
    in_events,
    longest_delay_hours,
    payments,
    working_machines,
    write_events,
)
from tests.support.api import command
from tests.support.browser import visit
from tests.support.engine import CONFIG, evening_load, hour
from tests.support.site import FREE_SWITCHING, battery, configured

FLAT = {"source": "rates", "energy_per_kwh": 0.1}
EVENTS = [(hour(38), hour(42)), (hour(86), hour(89))]
# In cycles of two days.
PER_KW_CYCLE = 18 * 2 * 12 / 365
PAID = contract(path="events.csv", events_per_month=15)
FIRM = {"source": "demand_response", "path": "events.csv", "penalty_per_kwh": 6, "events_per_month": 15}
TENANTS = [
    {"name": "web"},
    *({"name": name, "loss_per_hour": 0.3, "pause_loss": 2} for name in ("batch", "physics")),
]
OF_JOBS = configured(
    JOBS, tenants=TENANTS, pricing={"price_per_unit": 20}, site={"machines": 60}, tariff=[FLAT, PAID]
)
OF_REQUESTS = configured(
    CONFIG,
    site=FREE_SWITCHING,
    pricing={"policy": "pay_when_held"},
    tenants=[{"name": "web"}, *({"name": name, "loss_per_hour": 0.1} for name in ("batch", "reports"))],
    tariff=[FLAT, PAID],
)


def with_jobs(folder, config, notice_hours=0.5, events=EVENTS, *options):
    long_jobs().to_csv(folder / "log.csv", index=False)
    write_events(folder, events, notice_hours)
    (folder / "config.toml").write_text(config)
    arguments = "backtest", "--at", "2024-05-06", "--cycles", 2, "--json", "--out", folder / "out", *options
    result = json.loads(command(folder / "config.toml", *arguments).stdout)
    return result, *(working_machines(long_jobs(), folder / "out", 60, managed=one) for one in (True, False))


def with_requests(folder, config, notice_hours=21, events=EVENTS, load=None, cycles=2):
    """The backtest, and the site's power as it ran and doing nothing, from three weeks before."""
    folder.mkdir(exist_ok=True)
    write_events(folder, events, notice_hours)
    load = evening_load() if load is None else load
    result, rows, _ = engine.backtested(folder, load, cycles, config=config)
    busy = load.sum(axis=1) / 20
    unmanaged_kw = 0.12 * np.ceil(busy - 1e-6) + 0.12 * busy
    kw = unmanaged_kw.copy()
    kw[pd.to_datetime(rows["start"], utc=True)] = rows["power_kw"].to_numpy()
    return result, kw, unmanaged_kw


def assert_paid_as_by_the_aggregator(result, kw, unmanaged_kw):
    for books, event in zip(result["cycles"], EVENTS, strict=True):
        (paid,), (anyway,) = (payments(one, [event], EVENTS, 1, PER_KW_CYCLE) for one in (kw, unmanaged_kw))
        (found,) = books["events"]
        assert (found["payment"], found["unmanaged_payment"]) == pytest.approx((paid, anyway), abs=0.01)
        totals, baseline = books["totals"], books["baseline"]
        on_power = baseline["bill"] - totals["bill"] - totals["reward"] - totals["wear"]
        assert books["saving"] == pytest.approx(on_power + paid - anyway, abs=0.02)


@pytest.fixture(scope="module")
def paused(tmp_path_factory):
    folder = tmp_path_factory.mktemp("events")
    return folder, *with_jobs(folder, OF_JOBS)


def test_half_an_hours_notice_cuts_the_flexible_jobs_and_makes_none_late(paused):
    folder, result, busy, unmanaged = paused
    assert_paid_as_by_the_aggregator(result, MACHINE_KW * busy, MACHINE_KW * unmanaged)
    assert in_events(busy, EVENTS) < 0.6 * in_events(unmanaged, EVENTS)
    assert (result["summary"]["late_requests"], longest_delay_hours(folder / "out") <= 6) == (0, True)
    pauses = pd.read_csv(folder / "out/pauses.csv", parse_dates=["paused"])
    assert len(pauses)
    assert "web" not in set(pauses["tenant"])
    assert all(any(start <= one < end for start, end in EVENTS) for one in pauses["paused"])


def test_nothing_is_done_for_an_event_before_it_is_announced(paused):
    _, _, busy, unmanaged = paused
    assert busy[: hour(36)].to_numpy() == pytest.approx(unmanaged[: hour(36)].to_numpy())


def test_a_days_notice_moves_no_job_into_or_out_of_the_hours_that_adjust_the_baseline(tmp_path):
    result, busy, unmanaged = with_jobs(tmp_path, OF_JOBS, 21)
    assert_paid_as_by_the_aggregator(result, MACHINE_KW * busy, MACHINE_KW * unmanaged)
    assert busy[hour(34) : hour(36)].to_numpy() == pytest.approx(unmanaged[hour(34) : hour(36)].to_numpy())
    assert in_events(busy, EVENTS) < 0.6 * in_events(unmanaged, EVENTS)


def test_the_report_shows_each_events_workings_and_the_promise(paused, browser):
    folder, result, *_ = paused
    events = [one for books in result["cycles"] for one in books["events"]]
    with visit(browser, folder / "out/report.html", width=390) as seen:
        seen.page.locator("#paid-events summary").first.click()
        text = seen.text()
        assert (seen.errors, seen.overflows()) == ([], False)
    assert f"Baseline days: {', '.join(events[0]['baseline_days'])}." in text
    assert f"could have kept to a cut of {min(one['cut_kw'] for one in events):,.0f} kW" in text
    assert "With fewer than ten events" in text


def test_jobs_keep_a_firm_level_with_a_battery_and_a_cap_and_pause_no_more_than_it_takes(paused, tmp_path):
    firm_kw = 0.85 * MACHINE_KW * min(paused[3][start:end].min() for start, end in EVENTS)
    config = configured(OF_JOBS, tariff=[FLAT, FIRM | {"firm_kw": firm_kw}], battery=battery(200, 50))
    cap = f"{hour(60).isoformat()},{hour(62).isoformat()},{firm_kw}"
    result, busy, _ = with_jobs(tmp_path, config, 0.5, EVENTS, "--cap", cap)
    (found,) = result["summary"]["demand_response"]
    assert -found["payment"] < -0.02 * found["unmanaged_payment"]
    assert (result["summary"]["caps"][0]["met"], result["summary"]["late_requests"]) == (True, 0)
    assert in_events(busy, EVENTS) > 1.2 * in_events(paused[2], EVENTS)


@pytest.mark.parametrize("policy", ["pay_when_held", "menu", "log"])
def test_requests_have_terms_before_any_event_is_called_and_wait_through_it(policy, tmp_path):
    result, kw, unmanaged_kw = with_requests(
        tmp_path, configured(OF_REQUESTS, pricing={"policy": policy}), 0.5
    )
    assert_paid_as_by_the_aggregator(result, kw, unmanaged_kw)
    assert in_events(kw, EVENTS) < 0.45 * in_events(unmanaged_kw, EVENTS)
    assert (result["summary"]["late_requests"], result["summary"]["losing_cycles"]) == (0, 0)


def test_out_of_season_nothing_is_offered_and_what_doing_nothing_earns_is_no_saving(tmp_path):
    load = evening_load()
    load[hour(38) : hour(41)] *= 0.5
    always_on = dict.fromkeys(["machines", "min_machines"], 8000)
    config = configured(
        OF_REQUESTS, site=always_on, pricing={"policy": "menu"}, tariff=[FLAT, PAID | {"months": [7]}]
    )
    (books,) = with_requests(tmp_path, config, 0.5, load=load, cycles=1)[0]["cycles"]
    assert books["totals"]["event_payment"] > 500
    assert (books["totals"]["reward"], books["saving"]) == (0, pytest.approx(0, abs=1e-6))


def test_a_battery_is_filled_ahead_but_never_in_the_hours_that_adjust_the_baseline(tmp_path):
    cheap = {"source": "rates", "energy_per_kwh": -0.05, "hours": [10, 13]}
    config = configured(
        OF_REQUESTS,
        pricing={"policy": "none"},
        battery=battery(600, 300, initial_kwh=0),
        tariff=[FLAT, cheap, PAID],
    )
    result, kw, unmanaged_kw = with_requests(tmp_path, config)
    assert_paid_as_by_the_aggregator(result, kw, unmanaged_kw)
    more_kw = kw - unmanaged_kw
    assert more_kw[hour(10) : hour(12)].max() > 100, "on another day it does charge then"
    for start, end in EVENTS:
        assert more_kw[start - pd.Timedelta(hours=4) : start - pd.Timedelta(hours=2)].max() < 1e-6
        assert in_events(more_kw, [(start, end)]) < -500


def test_held_work_is_not_run_down_in_the_hours_that_adjust_the_baseline(tmp_path):
    dear = {"source": "rates", "energy_per_kwh": 0.3, "hours": [7, 10]}
    result, kw, unmanaged_kw = with_requests(tmp_path, configured(OF_REQUESTS, tariff=[FLAT, dear, PAID]))
    more = kw / unmanaged_kw
    assert more[hour(10) : hour(12)].mean() > 1.4, "on another day it is run then"
    assert more[hour(34) : hour(36)].mean() < 1.1
    assert result["summary"]["late_requests"] == 0


def test_the_contract_changes_no_decision_on_a_day_with_no_event_in_sight(tmp_path):
    """So no load is added to the days that will set a baseline."""
    tables = {"pricing": {"policy": "none"}, "battery": battery(600, 300)}
    with_it, without = (
        with_requests(
            tmp_path / name, configured(OF_REQUESTS, tariff=[{"source": "sceg"}, *more], **tables), cycles=1
        )[1]
        for name, more in (("with", [PAID]), ("without", []))
    )
    assert with_it[: hour(16)].to_numpy() == pytest.approx(without[: hour(16)].to_numpy())
    assert in_events(with_it, EVENTS[:1]) < in_events(without, EVENTS[:1]) - 100


def test_what_daily_peak_shaving_costs_in_baseline_is_shown(tmp_path):
    evening = [(hour(114), hour(117))]  # On the Friday, after four shaved evenings.
    config = configured(OF_REQUESTS, tariff=[{"source": "sceg"}, PAID])
    result, kw, unshaved_kw = with_requests(tmp_path, config, 0.5, evening, cycles=3)
    unshaved_kw[hour(114) : hour(116)] = kw[hour(114) : hour(116)]
    (paid,), (unshaved,) = (payments(one, evening, evening, 1, PER_KW_CYCLE) for one in (kw, unshaved_kw))
    assert result["summary"]["demand_response"][0]["baseline_cost"] == pytest.approx(unshaved - paid)
    assert unshaved - paid > 100


def test_nothing_is_held_for_an_event_whose_baseline_is_out_of_reach(tmp_path):
    load = evening_load()
    load[hour(30) : hour(46)] *= 6
    result, kw, unmanaged_kw = with_requests(tmp_path, OF_REQUESTS, load=load, cycles=1)
    assert result["cycles"][0]["events"][0]["payment"] == 0
    # Two thirds could wait. Some does, as it comes above a forecast that has not caught up.
    assert in_events(kw, EVENTS[:1]) > 0.85 * in_events(unmanaged_kw, EVENTS[:1])


@pytest.mark.parametrize(("penalty", "is_kept"), [(6, True), (1e-4, False)])
def test_requests_keep_a_firm_level_only_if_the_penalty_is_worth_it(penalty, is_kept, tmp_path):
    terms = FIRM | {"firm_kw": 500, "penalty_per_kwh": penalty, "per_kw_month": 8, "committed_kw": 365}
    result, kw, unmanaged_kw = with_requests(
        tmp_path, configured(OF_REQUESTS, tariff=[FLAT, terms]), 0.5, cycles=1
    )
    (books,) = result["cycles"]
    over, over_anyway = (in_events((one - 500).clip(0), EVENTS[:1]) for one in (kw, unmanaged_kw))
    assert (over < 0.01 * over_anyway) == is_kept
    assert (books["totals"]["event_payment"], books["baseline"]["event_payment"]) == pytest.approx(
        [8 * 2 * 12 - penalty * one for one in (over, over_anyway)]
    )
    assert kw[hour(38) : hour(41)].min() > 400, "no more is cut than the level takes"


def test_an_event_across_the_cycles_end_is_settled_whole_in_the_cycle_in_which_it_starts(tmp_path):
    events = [(hour(46), hour(50))]
    result, kw, _ = with_requests(tmp_path, OF_REQUESTS, events=events)
    (found,), later = (books["events"] for books in result["cycles"])
    assert (found["complete"], later) == (True, [])
    assert [found["payment"]] == pytest.approx(payments(kw, events, events, 1, PER_KW_CYCLE))


def test_a_plan_allows_for_likely_events_and_says_so(tmp_path):
    write_events(tmp_path, EVENTS, 0.5)
    engine.setup_for(tmp_path, evening_load(), config=OF_REQUESTS)
    plan = json.loads(command(tmp_path / "config.toml", "plan", "--at", "2024-05-06", "--json").stdout)
    assert any("0 called and 1 likely" in note for note in plan["notes"])
    # Two of three tenants' work, at about 720 kW in all, for four hours.
    assert plan["totals"]["event_payment"] == pytest.approx(2 / 3 * 770 * (4 + PER_KW_CYCLE), rel=0.1)
    assert plan["baseline"]["event_payment"] == pytest.approx(0, abs=1)
