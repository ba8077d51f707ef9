"""What must hold of any decision for several pools: caps are kept, and a pause holds nothing."""

import json

import pytest

from tests.support.api import command
from tests.support.campus import Campus, campus_config, pool, traces
from tests.support.engine import hour, running
from tests.support.site import tenants
from upmrd.model.errors import SourceError
from upmrd.model.times import unix
from upmrd.store.entries import PowerCap

EASY = dict.fromkeys(("web", "batch", "reports"), 0.001)


def unlike_pools(**tables):
    """All of one pool's work can wait, and a third of the other's."""
    pools = [pool("cpu", tenants(EASY)), pool("gpu", tenants(EASY | {"web": None, "batch": None}))]
    return campus_config(**{"pools": pools, "battery": None} | tables)


def test_a_fallback_keeps_a_cap_by_cutting_where_work_can_wait(tmp_path, monkeypatch):
    def fail(*_):
        raise SourceError("a test")

    campus = Campus(tmp_path)
    with running(tmp_path, config=unlike_pools()) as engine:
        campus.operate(engine, 0, 1)
        engine.store.events.add(PowerCap(unix(hour(2)), unix(hour(3)), 1300), unix(hour(1)))
        monkeypatch.setattr("upmrd.engine.steps.solve", fail)
        campus.operate(engine, 2, 2, failing=["decision"])
    assert 1000 < campus.net_kw()[hour(2)] <= 1300 < campus.untouched_kw[hour(2)]


def test_a_pause_holds_nothing_under_a_wide_grid_limit_though_a_new_pool_has_no_plan(tmp_path):
    campus, site = Campus(tmp_path), {"grid_limit_kw": 6000}
    with running(tmp_path, config=unlike_pools(site=site, pools=[pool("cpu", tenants(EASY))])) as engine:
        campus.operate(engine, 0, 1)
    with running(tmp_path, config=unlike_pools(site=site)) as engine:
        engine.store.notes.paused_at.save(unix(hour(2)))
        campus.operate(engine, 2, 5)
    assert campus.plants["cpu"].backlog[hour(3) : hour(5)].to_numpy().max() == 0


@pytest.mark.parametrize("told", [1.0, 1.5])
def test_a_cap_allows_for_a_supplied_solar_forecast_that_runs_high(tmp_path, told):
    (campus := Campus(tmp_path)).publish(72)
    (told * campus.site["solar"]).to_csv(tmp_path / "told.csv")
    solar = {"forecast": traces("told.csv", unit="kw")}
    (tmp_path / "config.toml").write_text(campus_config(measured=None, solar=solar))
    cap = "2024-05-06T15:00,2024-05-06T17:00,100"
    found = json.loads(
        command(tmp_path / "config.toml", "backtest", "--at", "2024-05-06", "--cap", cap, "--json").stdout
    )
    assert campus.untouched_kw[hour(16)] > 100
    assert [one["met"] for one in found["summary"]["caps"]] == [True]
