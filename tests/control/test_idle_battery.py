"""A battery that adds too little to be worth its wear is left alone, until something else calls for it."""

import pandas as pd
import pytest

from tests.support.engine import CONFIG, backtested, decision_at, evening_load, hour, run_hours, running
from tests.support.site import LOSSES, battery, configured, tenants
from upmrd.model.times import unix
from upmrd.store.entries import PowerCap

SITE = configured(CONFIG, tenants=tenants(LOSSES), pricing={"policy": "menu"})
WORN = battery(300, 300, wear_per_kwh=5, initial_kwh=200)


@pytest.mark.parametrize("policy", ["log", "pay_when_held"])
def test_such_a_site_runs_exactly_as_one_with_no_battery(tmp_path, policy):
    config = configured(SITE, pricing={"policy": policy})
    plain, plain_rows, _ = backtested(tmp_path, evening_load(), config=config)
    result, rows, _ = backtested(tmp_path, evening_load(), config=configured(config, battery=WORN))
    pd.testing.assert_series_equal(rows["power_kw"], plain_rows["power_kw"])
    assert (set(rows["battery_level_kwh"]), result["summary"]["saving"]) == (
        {200},
        plain["summary"]["saving"],
    )


def test_one_that_pays_is_used(tmp_path):
    config = configured(SITE, pricing={"max_deadline_hours": 1})
    plain = backtested(tmp_path, evening_load(), config=config)[0]
    useful = configured(config, battery=battery(1500, 600, wear_per_kwh=0.1))
    assert (
        backtested(tmp_path, evening_load(), config=useful)[0]["summary"]["saving"]
        > 1.5 * plain["summary"]["saving"]
    )


def test_the_plan_says_so_and_a_cap_wakes_it_after_a_restart(tmp_path):
    config = configured(SITE, battery=WORN)
    with running(tmp_path, evening_load(), config=config) as engine:
        assert run_hours(engine, 0, 5) == []
        assert "The battery is left idle" in " ".join(engine.store.cycles.plan_at(unix(hour(0))).record.notes)
        ahead = engine.store.slots.rows("outlook", 0, 2**40).values()
        assert {row.battery_level_kwh for row in ahead} == {200}
    with running(tmp_path, config=config) as engine:
        engine.store.events.add(PowerCap(unix(hour(6)), unix(hour(7)), 150), unix(hour(5)))
        assert run_hours(engine, 6, 6) == []
        assert decision_at(engine, 6)["battery_kwh"] < -50
