"""What must hold when decisions stop while work waits: none is late, and it sets no needless peak."""

import json

import pytest

from tests.support.api import command
from tests.support.engine import (
    CONFIG,
    actual_rows,
    books_at,
    decision_at,
    engine_on,
    evening_load,
    hour,
    run_hours,
    running,
    setup_for,
)
from tests.support.job_site import at, dispatch, job_site, steady_jobs
from tests.support.site import battery, configured
from upmrd.engine.fallback import fallback_now, publish_orders
from upmrd.store.entries import PowerCap
from upmrd.work.jobs.dispatcher import Dispatcher

DEMAND_PER_KW = 15


def site(policy, **tables):
    tariff = [{"source": "rates", "energy_per_kwh": 0.05, "demand_per_kw": DEMAND_PER_KW}]
    return configured(CONFIG, cycle={"days": 4}, pricing={"policy": policy}, tariff=tariff, **tables)


def lose_the_worker(engine, first, last):
    """The books stop, and each slot gets the main process's fallback."""
    for count in range(first, last + 1):
        publish_orders(engine.store, [], fallback_now(engine.agreements, "a test", hour(count)), hour(count))


@pytest.mark.parametrize(
    ("policy", "seed", "first", "hours"),
    [("menu", 0, 44, 1), ("pay_when_held", 1, 43, 2), ("log", 2, 45, 6), ("pay_when_held", 3, 44, 30)],
)
def test_a_fallback_runs_the_backlog_down_below_the_peak_already_paid_for(
    tmp_path, policy, seed, first, hours
):
    with running(tmp_path, evening_load(seed), config=site(policy)) as engine:
        assert run_hours(engine, 0, first - 1) == []
        lose_the_worker(engine, first, first + hours - 1)
        assert run_hours(engine, first + hours, 80) == []
        rows, last = actual_rows(engine), decision_at(engine, first + hours - 1)
    paid_kw, waiting_kw = rows["power_kw"][:first].max(), rows["backlog_requests"][first - 1] * 0.012
    assert rows["baseline_power_kw"][first] + waiting_kw > 1.4 * paid_kw, "all at once would set a peak"
    assert rows["power_kw"][first : first + min(hours, 18)].max() < 1.05 * paid_kw
    assert rows["late_requests"].sum() == 0
    if hours == 30:  # The next evening, nothing is held.
        assert (last["draining"], rows["backlog_requests"][first + 20 : first + hours].max()) == (False, 0)


def test_a_fallback_with_nothing_waiting_holds_nothing(tmp_path):
    with running(tmp_path, evening_load(), config=site("none")) as engine:
        assert run_hours(engine, 0, 42) == []
        decision = fallback_now(engine.agreements, "a test", hour(43)).decision
    assert (decision.draining, decision.ceiling_requests) == (False, 100_000 * 20)


def test_a_drain_keeps_a_cap_and_leaves_a_battery_idle_and_a_new_tenant_free(tmp_path):
    config = site("menu", battery=battery(200, 100))
    with running(tmp_path, evening_load(), config=config) as engine:
        assert run_hours(engine, 0, 44) == []
        engine.store.events.add(PowerCap(int(at(46)), int(at(47)), 700), at(44.5))
        more = config + '[[tenants]]\nname = "new"\ncolumn = "web"\nscale = 0.01\n'
        engine = engine_on(setup_for(tmp_path, config=more), engine.store)
        lose_the_worker(engine, 45, 46)
        free, capped = (decision_at(engine, count) for count in (45, 46))
        limits = engine.store.pool().notes.limits(int(at(46)))
    assert (free["draining"], free["battery_kwh"], capped["cap_kw"]) == (True, 0, 700)
    assert capped["ceiling_kw"] <= 700 < free["ceiling_kw"] < 1100
    assert "new" not in limits


@pytest.mark.parametrize("gently", [False, True])
def test_a_pause_says_what_it_will_cost(tmp_path, monkeypatch, gently):
    def bill(folder, *options):
        config = site("menu", daemon={"state_dir": "state"})
        with running(folder, evening_load(), config=config) as engine:
            assert run_hours(engine, 0, 45) == []
            (clock := folder / "now").write_text(hour(45).isoformat())
            monkeypatch.setenv("UPMRD_CLOCK_FILE", str(clock))
            said = json.loads(command(folder / "config.toml", "pause", "--json", *options).stdout)
            # The next evening would set the baseline's peak, so it is a part of the cost.
            assert run_hours(engine, 45, 72) == []
            return said, books_at(engine, 0)["totals"]["bill"], actual_rows(engine)["power_kw"]

    (told, unpaused, _), (said, paused, power_kw) = (
        bill(tmp_path / "free", "--dry-run"),
        bill(tmp_path / "paused", *["--gently"] * gently),
    )
    assert (told["paused"], said["paused"], said["gently"]) == (False, True, gently)
    assert said["cost_gently" if gently else "cost_at_once"] == pytest.approx(paused - unpaused, rel=0.2)
    assert told["cost_at_once"] > 1.5 * told["cost_gently"]
    assert (power_kw[45:60].max() < 1.05 * power_kw[:45].max()) == gently


def test_a_gentle_pause_can_be_made_immediate(tmp_path):
    with running(tmp_path, evening_load(), config=site("menu")) as engine:
        assert run_hours(engine, 0, 44) == []
        notes = engine.store.notes
        notes.paused_at.save(at(44))
        for is_gentle in (True, False):
            notes.pause_is_gentle.save(is_gentle)
            assert engine.advance(hour(45.5)) == {}
            decision = decision_at(engine, 45.5)
            assert (decision["paused"], decision["draining"]) == (True, is_gentle)
    assert decision["ceiling_requests"] == 100_000 * 20


def test_a_fallback_lets_held_jobs_go_one_after_another_and_holds_no_new_one(tmp_path):
    tenants = [{"name": "web"}, {"name": "batch", "loss_per_hour": 0.0}]
    tariff = [
        {"source": "rates", "energy_per_kwh": 0.1, "demand_per_kw": DEMAND_PER_KW},
        {"source": "rates", "energy_per_kwh": 0.4, "hours": [18, 22]},
    ]
    past = [(f"b{day}", "batch", 4, at(24 * day + 12), 3600, False) for day in range(-14, 1)]
    held = [(name, "batch", 4, at(18.1), 3600, True) for name in "123"]
    jobs = [*steady_jobs(("web",), range(-14, 2)), *past, *held, ("new", "batch", 1, at(19.05), 600, True)]
    config = job_site(tmp_path, jobs, tenants=tenants, tariff=tariff, pricing={"policy": "log"})
    with running(tmp_path, config=configured(config, control={"lease_seconds": 900})) as engine:
        dispatch(engine, 0, 18.5)
        assert len(engine.store.pool().holds.since(at(19))) == 3
        dispatcher = Dispatcher(engine.store, engine.feeds.settings.control, at(18.6))
        for count in range(112, 6 * 27):
            if count % 6 == 0:
                lose_the_worker(engine, count // 6, count // 6)
            dispatcher.round(engine.feeds.sources, hour(count / 6))
        holds = engine.store.pool().holds.since(0)
        assert fallback_now(engine.agreements, "a test", hour(27)).guides == {"default": None}
    first, second, third = sorted(one.released_at for one in holds)
    assert {one.job_id for one in holds} == set("123")
    assert (first, min(second - first, third - second) >= 3600) == (at(19), True)
    assert all(one.released_at <= one.due_at for one in holds)
