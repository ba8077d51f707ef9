"""What pauses come to in the books, against the scripted scheduler's own record of them."""

import math
from dataclasses import replace

import pytest

from tests.support.engine import actual_rows, books_at, hour, running, terms_at
from tests.support.grid import alerts_only
from tests.support.job_site import PRICE, at, dispatch, paused_hours, pausing_site, steady_jobs
from tests.support.site import battery, configured
from upmrd.model.jobs import Hold
from upmrd.offers.declarations import Declarations
from upmrd.simulation.preview import preview_cap
from upmrd.store.entries import PowerCap
from upmrd.tariffs.caps import CapEvents
from upmrd.tariffs.coincident.alerts import PeakAlerts
from upmrd.work.jobs.ahead import jobs_ahead
from upmrd.work.jobs.shadow import ShadowScheduler

JOBS = [*steady_jobs(), ("web", "web", 3, at(0), 9 * 86_400, False)]
JOBS += [("long", "batch", 5, at(0), 40 * 3600, False)]
FLAT = [{"source": "rates", "energy_per_kwh": 0.1}]


def statement(engine, tenant="batch", count=0):
    (entry,) = [one for one in engine.store.statements.entries("UTC", int(at(count))) if one.tenant == tenant]
    return entry


def enter_cap(engine, first, last, cap_kw):
    engine.store.events.add(PowerCap(int(at(first)), int(at(last)), cap_kw), at(first))


@pytest.mark.parametrize("restart_at", [24, 19.5], ids=["steady", "restarted"])
def test_paused_time_is_credited_and_not_charged(tmp_path, restart_at):
    config = pausing_site(tmp_path, JOBS)
    for first, last in ((0, restart_at), (restart_at, 25)):
        with running(tmp_path, config=config) as engine:
            dispatch(engine, first, last)
            books = books_at(engine, 0)
            entries = last == 25 and (statement(engine), statement(engine, "web"))
    (batch, web), (pause,) = entries, entries[0].pauses
    assert paused_hours(tmp_path) == {"long": [(18, 22)]}
    assert (pause.id, pause.paused, pause.resumed) == ("long", hour(18).isoformat(), hour(22).isoformat())
    assert (batch.paused_machine_hours, batch.pause_credit, batch.reward) == (20, 10, 10)
    assert (batch.usage_charge, web.usage_charge, web.pauses) == (5 * 20 * PRICE, 3 * 24 * PRICE, [])
    assert books["totals"]["bill"] == pytest.approx(30 * (20 * 0.1 + 4 * 0.5) + 50 * 20 * 0.1)
    assert (books["totals"]["reward"], books["late_requests"]) == (10, 0)


def test_over_a_jobs_life_the_saving_is_the_spike_less_the_credit(tmp_path):
    with running(
        tmp_path, config=pausing_site(tmp_path, [*JOBS[:-1], ("1", "batch", 5, at(0), 108_000, False)])
    ) as engine:
        dispatch(engine, 0, 48)
        saving = sum(books_at(engine, count)["saving"] for count in (0, 24))
        charged = sum(statement(engine, count=count).usage_charge for count in (0, 24))
    assert (saving, charged) == (pytest.approx(50 * 4 * 0.4 - 20 * 0.5), 5 * 30 * PRICE)


def test_a_pause_across_a_cycles_end_is_shared_between_the_statements(tmp_path):
    with running(tmp_path, config=pausing_site(tmp_path, JOBS, tariff=FLAT)) as engine:
        enter_cap(engine, 23, 26, 40)
        dispatch(engine, 0, 48)
        first, second = (statement(engine, count=count) for count in (0, 24))
    assert paused_hours(tmp_path) == {"long": [(23, 26)]}
    assert [(one.pause_credit, one.pauses[0].credit) for one in (first, second)] == [(2.5, 2.5), (5, 5)]


def test_a_cap_that_is_entered_now_takes_one_round_and_no_decision(tmp_path):
    with running(tmp_path, config=pausing_site(tmp_path, JOBS, tariff=FLAT)) as engine:
        dispatcher = dispatch(engine, 0, 2.5)
        assert dispatcher.reach(hour(2.5)).cut_kw == 50
        enter_cap(engine, 2.51, 4, 40)
        dispatcher.round(engine.feeds.sources, hour(2.52))
    assert paused_hours(tmp_path)["long"][0][0] == pytest.approx(2.52)


def test_if_upmrd_dies_the_job_resumes_and_only_that_pause_is_paid(tmp_path):
    config = pausing_site(tmp_path, JOBS)
    for first, last in ((0, 19), (23, 25)):
        with running(tmp_path, config=config) as engine:
            dispatch(engine, first, last)
            entry = last == 25 and statement(engine)
    assert paused_hours(tmp_path) == {"long": [(18, 19.25)]}
    assert (float(entry.pause_credit), entry.usage_charge) == (pytest.approx(3.125, abs=0.0051), 227.5)


@pytest.mark.parametrize(("battery_kw", "is_paused"), [(20, True), (45, False)])
def test_a_job_is_paused_for_a_cap_only_if_the_battery_cannot_keep_it(tmp_path, battery_kw, is_paused):
    config = pausing_site(tmp_path, JOBS, tariff=FLAT, battery=battery(200, battery_kw))
    with running(tmp_path, config=config) as engine:
        enter_cap(engine, 10, 12, 40)
        dispatch(engine, 0, 14)
        power_kw = actual_rows(engine)["power_kw"]
    assert (power_kw[10:12].max() <= 40 + 1e-6, bool(paused_hours(tmp_path))) == (True, is_paused)


def test_a_likely_coincident_peak_pauses_a_job(tmp_path):
    with running(tmp_path, config=pausing_site(tmp_path, JOBS, tariff=[*FLAT, alerts_only()])) as engine:
        PeakAlerts(engine.store, "UTC", hour(0)).add(hour(15).isoformat(), hour(17).isoformat(), 0.8)
        dispatch(engine, 0, 19)
    assert paused_hours(tmp_path) == {"long": [(15, 17)]}


@pytest.mark.parametrize(
    ("loss", "declared", "pauses"),
    [(None, None, []), (None, True, [(18, 22)]), (0.5, False, []), (9, None, [])],
    ids=["not asked", "says yes", "says no", "too dear"],
)
def test_a_new_tenant_is_paused_only_if_it_agrees(tmp_path, loss, declared, pauses):
    jobs = [
        *JOBS[:-1],
        ("1", "batch", 1, at(0), 3600, False),
        ("theirs", "physics", 4, at(5), 30 * 3600, False),
    ]
    config = pausing_site(tmp_path, jobs)
    with running(tmp_path, config=config) as engine:
        dispatch(engine, 0, 4)
        tenants = [one.model_dump(exclude_defaults=True) for one in engine.feeds.settings.pools[0].tenants]
    tenants.append({"name": "physics", "loss_per_hour": 0.01} | ({"pause_loss": loss} if loss else {}))
    with running(tmp_path, config=configured(config, tenants=tenants)) as engine:
        if declared is not None:
            Declarations(engine.agreements, hour(4)).declare("physics", 8, "tenant", pause=declared)
        dispatch(engine, 4, 24)
        entry = statement(engine, "physics")
    assert (paused_hours(tmp_path).get("theirs", []), entry.reward) == (pauses, 8 * len(pauses))


def test_withdrawing_ends_a_pause_at_the_next_slot_and_keeps_only_what_was_waited(tmp_path):
    with running(tmp_path, config=pausing_site(tmp_path, JOBS)) as engine:
        Declarations(engine.agreements, hour(0)).declare("batch", 8, "tenant", pause=True)
        dispatch(engine, 0, 18.5)
        Declarations(engine.agreements, hour(18.5)).declare("batch", None, "tenant")
        dispatch(engine, 18.5, 24)
        entry = statement(engine)
    ((first, last),) = paused_hours(tmp_path)["long"]
    assert (first, last <= 19, entry.reward) == (18, True, 5 * (last - first) * 0.5)


@pytest.mark.parametrize(("hours", "cap_kw", "lowest_kw"), [(2, 35, None), (2, 10, 30), (20, 10, 60)])
def test_the_preview_counts_only_what_whole_jobs_can_do(tmp_path, hours, cap_kw, lowest_kw):
    """`web` cannot be paused, and `batch` only for eight hours."""
    jobs = steady_jobs(days=range(-14, 1))
    with running(tmp_path, config=pausing_site(tmp_path, jobs, tariff=FLAT)) as engine:
        dispatch(engine, 0, 1)
        found = preview_cap(engine, PowerCap(int(at(2)), int(at(2 + hours)), cap_kw), hour(1))
    assert (found.can_be_met, found.lowest_cap_kw) == (not lowest_kw, pytest.approx(lowest_kw, abs=0.1))
    assert (found.pausable.cut_kw, found.pausable.within_seconds) == (30, 10)


def test_a_scheduler_that_cannot_pause_offers_no_credit_and_says_why(tmp_path):
    with running(tmp_path, config=pausing_site(tmp_path, JOBS, workload={"source": "scripted"})) as engine:
        dispatcher = dispatch(engine, 0, 19)
        assert (books_at(engine, 0)["offer"]["pause_credit"], dispatcher.reach(hour(19)).cut_kw) == (None, 0)
        assert "pause_loss is not used" in str(engine.feeds.sources.warnings)


def test_shadow_mode_shows_the_saving_of_whole_jobs_and_touches_none(tmp_path):
    jobs = [*JOBS[:-1], ("1", "batch", 5, at(0), 108_000, False), ("2", "batch", 2, at(19), 7200, False)]
    with running(tmp_path, config=pausing_site(tmp_path, jobs, daemon={"shadow": True})) as engine:
        dispatch(engine, 0, 48, ShadowScheduler(engine.feeds.sources, engine.store.pool()))
        books = [books_at(engine, count) for count in (0, 24)]
    reward = 20 * 0.5 + 4 * books[0]["offer"]["tenants"]["batch"]["reward_per_unit"]
    assert sum(one["saving"] for one in books) == pytest.approx((50 * 4 + 20 * 2) * 0.4 - reward, abs=0.01)
    assert (paused_hours(tmp_path), (tmp_path / "released.json").read_text()) == ({}, "{}")


def test_a_no_outlasts_a_new_deadline_in_the_configuration(tmp_path):
    tenants = [{"name": "web"}, {"name": "batch", "loss_per_hour": 0.01, "pause_loss": 0.5}]
    with running(tmp_path, config=pausing_site(tmp_path, JOBS)) as engine:
        dispatch(engine, 0, 1)
        Declarations(engine.agreements, hour(1)).declare("batch", 6, "tenant")
    tenants[1]["deadline_hours"] = 8
    with running(tmp_path, config=pausing_site(tmp_path, JOBS, tenants=tenants)) as engine:
        dispatch(engine, 17, 19)
        assert (terms_at(engine, 18).deadline_hours[1], paused_hours(tmp_path)) == (8, {})


def test_the_preview_does_not_run_a_job_that_someone_else_suspended(tmp_path):
    with running(tmp_path, config=pausing_site(tmp_path, JOBS, tariff=FLAT)) as engine:
        dispatch(engine, 0, 1)
        view = engine.feeds.pools[0].work.feed.now(hour(1))
        view = replace(view, queue=[replace(one, suspended=one.id == "long") for one in view.queue])
        ahead = jobs_ahead(view, None, engine.agreements.cycle_at(hour(1)), at(1), 10, True, True)
    assert {one.id for one in ahead.periods[0]} & {"web", "long"} == {"web"}


def test_shadow_mode_starts_no_job_before_it_really_started(tmp_path):
    jobs = [*JOBS[:-1], ("1", "batch", 5, at(3), 7200, False)]
    with running(tmp_path, config=pausing_site(tmp_path, jobs, daemon={"shadow": True})) as engine:
        store = engine.store.pool()
        store.holds.save([Hold("1", at(3), "batch", at(1), at(9), 0.1, at(2), at(2), math.inf)])
        queue = ShadowScheduler(engine.feeds.sources, store).job_queue(hour(4))
    assert [one.started_at for one in queue if one.id == "1"] == [at(3)]


@pytest.mark.parametrize(("cap_kw", "at_risk"), [(60, False), (20, True)])
def test_a_cap_is_at_risk_only_if_holding_and_pausing_cannot_keep_it(tmp_path, cap_kw, at_risk):
    with running(tmp_path, config=pausing_site(tmp_path, JOBS, tariff=FLAT)) as engine:
        enter_cap(engine, 10, 12, cap_kw)
        dispatch(engine, 0, 6)
        (before,) = CapEvents(engine.agreements, hour(5.5)).listed(past=False)
        dispatch(engine, 6, 13)
        (after,) = CapEvents(engine.agreements, hour(13)).listed(past=True)
    assert (before.at_risk, after.met is False) == (at_risk, at_risk)
