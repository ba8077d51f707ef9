"""Two pools, solar, a battery and carbon behind one meter, against sums over what the site really did."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.api import command
from tests.support.campus import EXPORT, PRICES, PUES, RESERVE_KWH, Campus, bill, campus_config, pool
from tests.support.engine import TENANTS, books_at, hour, running, terms_at
from tests.support.site import tenants
from upmrd.model.times import unix
from upmrd.store.entries import PowerCap

CAP_KW, CYCLE = 2200, slice(hour(0), hour(47))


@pytest.fixture(scope="module", params=["menu", "pay_when_held"])
def cycle(tmp_path_factory, request):
    """`reports` joins the GPU pool at a restart, and a cap is entered for the second night."""
    campus = Campus(folder := tmp_path_factory.mktemp("campus"))
    for table in (gpu := campus.plants["gpu"]).load, gpu.work, gpu.served:
        table.loc[: hour(19), "reports"] = 0.0
    gpu.power["kw"] = gpu._kw(gpu.work.sum(axis=1), 0)
    campus.untouched_kw = campus.net_kw()
    pricing = {"policy": request.param}
    before = [pool("cpu"), pool("gpu", tenants({"web": None, "batch": 0.1}))]
    with running(folder, config=campus_config(pools=before, pricing=pricing)) as engine:
        campus.operate(engine, 0, 20 - 1)
        campus.publish(20)
        assert engine.advance(hour(20)) == {}
    with running(folder, config=campus_config(pricing=pricing)) as engine:
        engine.store.events.add(PowerCap(unix(hour(43)), unix(hour(45)), CAP_KW), unix(hour(20)))
        campus.operate(engine, 20, 54)
        yield SimpleNamespace(campus=campus, engine=engine, books=books_at(engine, 0), policy=request.param)


def test_the_bill_its_exports_and_its_carbon_are_the_meters(cycle):
    net_kw, totals = cycle.campus.net_kw()[CYCLE], cycle.books["totals"]
    assert (cycle.books["closed"], cycle.books["fallback_slots"], cycle.books["late_requests"]) == (
        True,
        0,
        0,
    )
    assert totals["bill"] == pytest.approx(bill(net_kw))
    assert totals["export_credit"] == pytest.approx(-EXPORT * net_kw.clip(upper=0).sum())
    assert totals["export_credit"] > 0
    assert totals["carbon_kg"] == pytest.approx(
        cycle.campus.site["carbon"][CYCLE] @ net_kw.clip(lower=0) / 1000
    )


def test_doing_nothing_has_the_solar_too(cycle):
    untouched_kw, baseline = cycle.campus.untouched_kw[CYCLE], cycle.books["baseline"]
    carbon_kg = cycle.campus.site["carbon"][CYCLE] @ untouched_kw.clip(lower=0) / 1000
    assert (baseline["bill"], baseline["carbon_kg"]) == pytest.approx(
        (bill(untouched_kw), carbon_kg), rel=1e-3
    )
    assert bill(cycle.campus.net_kw()[CYCLE]) + cycle.books["totals"]["reward"] < bill(untouched_kw)


def test_the_reserve_and_the_cap_are_kept(cycle):
    campus = cycle.campus
    level_kwh = RESERVE_KWH + campus.site["battery"].cumsum()
    assert (level_kwh.min(), level_kwh.max()) == pytest.approx((RESERVE_KWH, 800))
    capped = slice(hour(43), hour(44))
    assert campus.net_kw()[capped].max() <= CAP_KW < campus.untouched_kw[capped].min()
    assert (campus.net_kw() >= np.minimum(40 - campus.site["solar"], 0) - 1e-6).all()


def test_a_tenant_of_both_pools_gets_one_statement_with_its_share_of_the_carbon(cycle):
    entries = cycle.engine.store.statements.entries("UTC", unix(hour(0)))
    assert [one.tenant for one in entries] == TENANTS
    plants = cycle.campus.plants
    for entry in entries:
        units = {name: one.work[CYCLE][entry.tenant].sum() / 10_000 for name, one in plants.items()}
        assert float(entry.usage_charge) == pytest.approx(
            sum(PRICES[name] * units[name] for name in units), abs=0.011
        )
        assert {name: one.requests / 10_000 for name, one in entry.pools.items()} == pytest.approx(units)
    site, net_kw = cycle.campus.site, cycle.campus.net_kw()
    # Other load bears its own part.
    kg_per_kwh = site["carbon"] / 1000 * net_kw.clip(lower=0) / (net_kw + site["solar"] - site["battery"])
    shares = sum(
        (kg_per_kwh * one.power["kw"] * PUES[name] / 1.2 / one.served.sum(axis=1))[CYCLE] @ one.served[CYCLE]
        for name, one in plants.items()
    )
    assert [one.carbon_kg for one in entries] == pytest.approx(shares.tolist(), rel=1e-6)


def test_a_reward_is_the_cards_for_work_that_could_wait_or_did(cycle):
    entry = cycle.engine.store.statements.entries("UTC", unix(hour(0)))[1]
    rates = {name: terms_at(cycle.engine, 0, name).reward_per_unit[1] for name in PUES}
    assert rates["gpu"] == pytest.approx(2 * rates["cpu"])
    for name, plant in cycle.campus.plants.items():
        paid = plant.work if cycle.policy == "menu" else plant.held
        earned = rates[name] * paid[CYCLE]["batch"].sum() / 10_000
        assert float(entry.pools[name].reward) == pytest.approx(earned, rel=1e-3, abs=0.011)
    assert entry.reward == sum(one.reward for one in entry.pools.values()) > 0


def backtest_of(folder, **tables):
    (folder / "config.toml").write_text(campus_config(measured=None, **tables))
    return json.loads(command(folder / "config.toml", "backtest", "--at", "2024-05-06", "--json").stdout)


@pytest.fixture
def history(tmp_path):
    (campus := Campus(tmp_path)).publish(72)
    return campus


def test_solar_alone_is_no_saving(history, tmp_path):
    (found,) = backtest_of(tmp_path, pricing={"policy": "none"}, battery=None)["cycles"]
    assert found["totals"]["bill"] == pytest.approx(bill(history.untouched_kw[CYCLE]), rel=1e-3)
    assert found["saving"] == pytest.approx(0, abs=1e-3 * found["totals"]["bill"])


def test_a_carbon_price_cuts_carbon_and_is_never_money(history, tmp_path):
    flat = {"tariff": [{"source": "rates", "energy_per_kwh": 0.1, "export_per_kwh": 0.1}], "battery": None}
    free, priced = (
        backtest_of(tmp_path, carbon={"price_per_tonne": price}, **flat)["cycles"][0] for price in (0, 500)
    )
    assert priced["totals"]["carbon_kg"] < 0.95 * free["totals"]["carbon_kg"]
    assert priced["baseline"] == pytest.approx(free["baseline"])
    # At one price for all energy, moving work saves nothing, so the rewards are lost.
    assert priced["saving"] == pytest.approx(-priced["totals"]["reward"], abs=0.01 * priced["totals"]["bill"])
    assert priced["saving"] < 0


def test_a_pool_that_joins_in_mid_cycle_is_booked_from_then_on(tmp_path):
    campus = Campus(tmp_path)
    with running(tmp_path, config=campus_config(pools=[pool("cpu")])) as engine:
        campus.operate(engine, 0, 9)
        campus.publish(10)
        assert engine.advance(hour(10)) == {}
    with running(tmp_path, config=campus_config()) as engine:
        campus.operate(engine, 10, 54)
        books, web = books_at(engine, 0), engine.store.statements.entries("UTC", unix(hour(0)))[0]
    assert books["totals"]["bill"] == pytest.approx(bill(campus.net_kw()[CYCLE]))
    assert books["baseline"]["bill"] == pytest.approx(bill(campus.untouched_kw[CYCLE]), rel=1e-3)
    assert web.pools["gpu"].requests == pytest.approx(
        campus.plants["gpu"].work[hour(10) : hour(47)]["web"].sum()
    )


def test_a_pool_that_is_removed_keeps_what_it_had_earned(tmp_path):
    campus = Campus(tmp_path)
    with running(tmp_path, config=campus_config()) as engine:
        campus.operate(engine, 0, 11)
        campus.publish(12)
        assert engine.advance(hour(12)) == {}
    with running(tmp_path, config=campus_config(pools=[pool("cpu")])) as engine:
        campus.operate(engine, 12, 54)
        books, web = books_at(engine, 0), engine.store.statements.entries("UTC", unix(hour(0)))[0]
    assert books["totals"]["bill"] == pytest.approx(bill(campus.net_kw()[CYCLE]))
    assert web.pools["gpu"].requests == pytest.approx(
        campus.plants["gpu"].work[hour(0) : hour(11)]["web"].sum()
    )
