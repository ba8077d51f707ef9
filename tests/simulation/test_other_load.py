"""Machines that stay on and other load on the meter, in plans, replays, caps and fallbacks."""

import json
import tomllib
from contextlib import closing
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tests.support.api import command
from tests.support.cluster import AT, IDLE_KW, MACHINES, PEAK_KW, ZONE, bill, first_cycle
from tests.support.engine import engine_on
from tests.support.site import battery, configured
from upmrd.config.file import read_config_file
from upmrd.engine.fallback import fallback_now
from upmrd.model.errors import InfeasibleError, InputError
from upmrd.model.times import unix
from upmrd.plugin_host.configure import configure
from upmrd.simulation.preview import preview_cap
from upmrd.store.entries import PowerCap
from upmrd.store.store import Store

START = pd.Timestamp(AT, tz=ZONE).tz_convert("UTC").to_pydatetime()
OWN_SOURCE = {
    "power": None,
    "other_load": {"source": "traces", "path": "other.csv", "timezone": ZONE, "unit": "W"},
}


def run(name, config, *options):
    """The document and the schedule."""
    out = config.parent / "out"
    document = json.loads(command(config, name, "--at", AT, "--json", "--out", out, *options).stdout)
    return document, pd.read_csv(out / "schedule.csv")


def machines_kw(busy):
    return IDLE_KW * MACHINES + (PEAK_KW - IDLE_KW) * np.asarray(busy)


@pytest.mark.parametrize("measured", [{}, OWN_SOURCE], ids=["meter", "own source"])
@pytest.mark.parametrize("forecast", ["given", "seasonal"])
def test_a_plans_other_load_is_what_the_meter_read_beyond_the_machines(cluster, measured, forecast):
    (1000 * cluster.other_kw).rename("watts").to_csv(cluster.folder / "other.csv")
    plan, schedule = run("plan", cluster.config(measured=measured, workload={"forecast": forecast}))
    true_kw = machines_kw(schedule["arrived_requests"]) + first_cycle(cluster.other_kw)
    assert plan["baseline"]["bill"] == pytest.approx(
        bill(true_kw), rel=1e-4 if forecast == "given" else 0.005
    )
    assert schedule["other_load_kw"].tolist() == pytest.approx(first_cycle(cluster.other_kw).tolist(), abs=4)
    assert set(schedule["machines"]) == {MACHINES}
    assert plan["warnings"] == []


def test_a_battery_discharges_into_constant_other_load(cluster):
    cluster.load.loc[:] = 0.0
    cluster.write()
    prices = pd.Series(0.01, cluster.load.index, name="price").mask(cluster.load.index.hour == 18, 1.0)
    prices.to_csv(cluster.folder / "prices.csv")
    config = cluster.config(
        measured=None,
        site={"min_machines": 0, "other_load_kw": 80},
        battery=battery(500, 500),
        tariff=[{"source": "prices", "path": "prices.csv", "timezone": ZONE, "unit": "Per_kWh"}],
    )
    plan, schedule = run("plan", config)
    assert plan["saving"] == pytest.approx(2 * 80 * (1.0 - 0.01))
    assert schedule["battery_kwh"][[18, 42]].tolist() == pytest.approx([-80, -80])


@pytest.mark.parametrize("peak_kw", [PEAK_KW, 0.8 * PEAK_KW], ids=["right model", "wrong model"])
def test_in_a_backtest_the_meter_is_what_doing_nothing_drew(cluster, peak_kw):
    found, schedule = run("backtest", cluster.config(site={"peak_kw": peak_kw}), "--cycles", 1)
    (books,), meter_kw = found["cycles"], first_cycle(cluster.meter_kw)
    assert books["baseline"]["bill"] == pytest.approx(bill(meter_kw), rel=1e-6)
    moved = schedule["served_requests"].to_numpy() - first_cycle(cluster.load).sum(axis=1)
    replayed_kw = meter_kw + (peak_kw - IDLE_KW) * moved
    assert books["saving"] == pytest.approx(
        bill(meter_kw) - bill(replayed_kw) - books["totals"]["reward"], abs=0.01
    )
    # Nothing can save more than a flat meter would.
    assert (
        100
        < books["saving"]
        <= books["hindsight_saving"]
        < bill(meter_kw) - bill(0 * meter_kw + meter_kw.mean()) + 20
    )
    assert (books["late_requests"], set(schedule["machines"])) == (0, {MACHINES})


def test_a_backtest_refuses_a_meter_without_its_cycle_and_names_a_gap(cluster):
    whole = cluster.meter_kw
    cluster.meter_kw = whole[:"2026-01-31"]
    cluster.write()
    with pytest.raises(InputError, match=r"measured\.power: has no readings for 2026-02-01"):
        run("backtest", cluster.config(), "--cycles", 1)
    cluster.meter_kw = whole.drop(whole["2026-02-01 02:00":"2026-02-01 09:00"].index)
    cluster.write()
    found, _ = run("backtest", cluster.config(), "--cycles", 1)
    assert any("so other load is forecast there" in one for one in found["warnings"])
    assert found["cycles"][0]["baseline"]["bill"] == pytest.approx(bill(first_cycle(whole)), rel=1e-3)


def test_other_load_that_alone_breaks_the_grid_limit_is_named(cluster):
    with pytest.raises(InfeasibleError, match="other load and the machines that stay on draw up to 30"):
        run("plan", cluster.config(site={"grid_limit_kw": 280}))


def test_a_fleet_that_is_often_full_is_not_forecast_to_overflow(cluster):
    cluster.load = cluster.load.div(np.maximum(cluster.load.sum(axis=1) / 40, 1), axis=0)
    cluster.write()
    plan, schedule = run("plan", cluster.config(site={"machines": 40, "min_machines": 40}, measured=None))
    assert schedule["arrived_requests"].max() == pytest.approx(40)
    assert (plan["baseline"]["peak_kw"], plan["warnings"]) == (pytest.approx(40 * PEAK_KW), [])


@pytest.fixture
def engine(cluster):
    """Under a flat price, so that only a cap holds work back. Other load at 15:00 is about 229 kW."""
    config = cluster.config(
        tariff=[{"source": "rates", "energy_per_kwh": 0.08}],
        tenants=[{"name": "serving"}, {"name": "training", "loss_per_hour": 0, "deadline_hours": 6}],
        pricing={"policy": "log"},
    )
    setup = configure(read_config_file(config, {}))
    with closing(Store(cluster.folder / "state", durable=False)) as store:
        yield engine_on(setup, store)


def test_a_cap_leaves_room_for_other_load_in_a_decision_and_its_fallback(cluster, engine):
    now, other_kw = START + timedelta(hours=15), cluster.other_kw[f"{AT} 15:00"]
    engine.store.events.add(PowerCap(unix(now), unix(now) + 7200, 400), unix(START))
    assert engine.advance(now) == {}
    later = now + timedelta(hours=1)
    decided, fallback = (
        engine.store.slots.decision_at(unix(now)),
        fallback_now(engine.agreements, "", later).decision,
    )
    assert 385 < machines_kw(decided.ceiling_requests) + other_kw <= 400
    assert machines_kw(fallback.ceiling_requests) + cluster.other_kw[f"{AT} 16:00"] == pytest.approx(
        398, abs=4
    )
    assert decided.machines == fallback.machines == MACHINES


def test_a_preview_counts_other_load_against_the_cap(engine):
    assert engine.advance(START) == {}
    start = unix(START) + 15 * 3600
    preview = preview_cap(engine, PowerCap(start, start + 3600, 300), START)
    assert not preview.can_be_met
    # The idle fleet, the offices, and the 15 or so machines that cannot wait.
    assert preview.lowest_cap_kw == pytest.approx(machines_kw(15) + 229, rel=0.04)


def test_the_gpu_cluster_with_its_meter(shared, tmp_path):
    case = shared / "cases/backtest-gpu-cluster"
    text = (case / "config.toml").read_text()
    meter = {"source": "traces", "path": str(case / "meter.csv"), "unit": "kW"}
    config = tmp_path / "config.toml"
    config.write_text(
        configured(
            text,
            site={"min_machines": 400, "idle_kw": 1.5, "peak_kw": 6},
            workload={"path": str(case / "workload.csv")},
            measured={"power": meter | {"timezone": tomllib.loads(text)["workload"]["timezone"]}},
        )
    )
    assert json.loads(command(config, "calibrate", "--json").stdout)["busy_kw"] == pytest.approx(
        4.5, rel=0.01
    )
    found = json.loads(command(config, "backtest", "--at", "2017-11-01", "--cycles", 1, "--json").stdout)
    assert found["cycles"][0]["baseline"]["bill"] == pytest.approx(199_301, rel=0.001)
