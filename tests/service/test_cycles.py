"""A real daemon through cycles, calendars and restarts."""

import random
import subprocess
from contextlib import closing
from datetime import datetime, timedelta

import pytest

from tests.support.daemon import Daemon
from tests.support.documents import leaves
from tests.support.site import LOSSES, battery, configured, tenants
from upmrd.config.file import read_config_file
from upmrd.engine.steps import Engine
from upmrd.plugin_host.configure import configure
from upmrd.simulation.backtest import backtest
from upmrd.sources.feeds import Feeds
from upmrd.store.store import Store

NEW_YORK = configured(cycle={"timezone": "America/New_York"})


def bounds(daemon):
    cycle = daemon.get("/api/v1/plan").json()["cycle"]
    return cycle["start"], cycle["end"], cycle["slots"]


def inputs_of(store, instant):
    ((inputs,),) = store.execute(
        "SELECT inputs FROM plans WHERE cycle_start <= ?1 AND cycle_end > ?1", instant
    )
    return inputs


def decided_slot(daemon):
    decision = daemon.get("/api/v1/decision").json()
    assert decision["mode"] == "optimised"
    return decision["start"], decision["end"]


def test_an_offer_outlives_kill_9_and_new_data_and_each_boundary_brings_a_plan(tmp_path):
    with Daemon(tmp_path, at="2024-03-01T23:00Z") as daemon:
        announced = daemon.get("/api/v1/status").json()["next_card"]
        assert "search" not in announced
        daemon.move(hours=1)
        plan = daemon.get("/api/v1/plan").json()
        assert plan["cycle"] == announced["cycle"]
        assert plan["offer"]["items"] == announced["items"]
        assert decided_slot(daemon)[0] == "2024-03-02T00:00:00+00:00"

        cheaper = tenants(LOSSES | {"batch": 0.03, "reports": 0.04})
        daemon.config.write_text(configured(tenants=cheaper, workload={"seed": 5}))
        daemon.restart(at="2024-03-02T02:00Z")
        assert daemon.get("/api/v1/plan").json() == plan
        with closing(Store(tmp_path / "afresh")) as store:
            Engine(Feeds(configure(read_config_file(daemon.config, {})), store)).advance(daemon.now)
            afresh = store.cycles.plan_at(daemon.now.timestamp()).record
        assert afresh.offer.reward_factor != plan["offer"]["reward_factor"]

        daemon.restart(at="2024-03-05T07:00Z")
        status = daemon.get("/api/v1/status").json()
        assert bounds(daemon)[0] == "2024-03-05T00:00:00+00:00"
        assert (status["ready"], status["problems"]) == (True, [])
        assert [(one["cycle"]["start"][:10], one["closed"]) for one in status["earlier"]] == [
            (f"2024-03-0{day}", True) for day in (4, 3, 2, 1)
        ]
        assert status["earlier"][0]["fallback_slots"] == 24


def test_start_day_31_meets_29_february_and_the_spring_change_and_old_slots_are_forgotten(tmp_path):
    config = configured(
        NEW_YORK, cycle={"days": None, "anchor": None, "start_day": 31}, daemon={"retention_days": 35}
    )
    with Daemon(tmp_path, config, at="2024-02-28T22:00-05:00") as daemon:
        began = daemon.now.timestamp()
        assert bounds(daemon) == ("2024-01-31T00:00:00-05:00", "2024-02-29T00:00:00-05:00", 29 * 24)
        daemon.move(hours=2)
        assert bounds(daemon) == ("2024-02-29T00:00:00-05:00", "2024-03-31T00:00:00-04:00", 31 * 24 - 1)
        daemon.move("2024-03-10T01:00-05:00")
        assert decided_slot(daemon) == ("2024-03-10T01:00:00-05:00", "2024-03-10T03:00:00-04:00")
        with daemon.store() as store:
            assert store.slots.decision_at(began)
            assert inputs_of(store, began)
            daemon.move("2024-04-05T00:00-04:00")
            assert bounds(daemon) == ("2024-03-31T00:00:00-04:00", "2024-04-30T00:00:00-04:00", 30 * 24)
            assert min(store.slots.rows("actual", 0, 2e9)) == daemon.now.timestamp() - 35 * 86_400
            assert store.slots.decision_at(began) is inputs_of(store, began) is None
            assert store.cycles.plan_at(began)
            assert store.cycles.books_at(began).closed
            assert len(store.statements.entries("UTC")) == 6


def test_the_repeated_autumn_hour_gets_two_decisions(tmp_path):
    with Daemon(tmp_path, NEW_YORK, at="2024-11-03T01:00-04:00") as daemon:
        assert bounds(daemon) == ("2024-11-03T00:00:00-04:00", "2024-11-04T00:00:00-05:00", 25)
        assert decided_slot(daemon) == ("2024-11-03T01:00:00-04:00", "2024-11-03T01:00:00-05:00")
        daemon.move(hours=1)
        assert decided_slot(daemon) == ("2024-11-03T01:00:00-05:00", "2024-11-03T02:00:00-05:00")


def test_killed_at_random_slots_it_ends_with_the_books_of_the_backtest(tmp_path):
    start, chance = datetime.fromisoformat("2024-03-01T00:00Z"), random.Random(4)
    kills = {24, *chance.sample(range(1, 48), 2)}
    with Daemon(tmp_path, configured(battery=battery(6000, 3000, wear_per_kwh=0.1)), at=start) as daemon:
        for hour in range(1, 49):
            if hour in kills:
                daemon.set_clock(start + timedelta(hours=hour))
                with pytest.raises(subprocess.TimeoutExpired):
                    daemon.process.wait(chance.uniform(0.02, 0.15))  # Somewhere in that slot's update.
                daemon.restart()
            else:
                daemon.move(hours=1)
        with daemon.store() as store:
            kept = [store.cycles.books_at(start.timestamp() + day * 86_400).model_dump() for day in (0, 1)]
    setup = configure(read_config_file(daemon.config, {}))
    first_day = setup.settings.cycle.cycle_at(start).local[0].date()
    backtested = backtest(setup, first_day, 2).model_dump()["cycles"]
    for books in backtested:
        del books["hindsight_saving"], books["estimated_saving"], books["why_lost"], books["hours_held"]
        assert books["saving"] > 0
        assert books["fallback_slots"] == 0
    assert leaves(kept) == {
        key: pytest.approx(one, rel=1e-9) if isinstance(one, float) else one
        for key, one in leaves(backtested).items()
    }
