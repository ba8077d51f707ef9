"""Two pools, solar, a battery and carbon behind one meter, against sums over what the site really did."""

import csv
import io
import json
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.api import command
from tests.support.campus import EXPORT, PRICES, PUES, RESERVE_KWH, Campus, bill, campus_config, pool
from tests.support.engine import (
    CONFIG,
    TENANTS,
    actual_rows,
    books_at,
    decision_at,
    evening_load,
    hour,
    run_hours,
    running,
    terms_at,
)
from tests.support.site import configured, tenants
from upmrd.model.errors import InputError
from upmrd.model.times import unix
from upmrd.report.statements import statements_csv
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


def test_a_pool_that_is_removed_keeps_what_it_had_earned_and_its_backlog_is_no_saving(tmp_path):
    campus = Campus(tmp_path)
    with running(tmp_path, config=campus_config()) as engine:
        campus.operate(engine, 0, 20)
        campus.publish(21)
        assert engine.advance(hour(21)) == {}
    with running(tmp_path, config=campus_config(pools=[pool("cpu")])) as engine:
        campus.operate(engine, 21, 54)
        books, web = books_at(engine, 0), engine.store.statements.entries("UTC", unix(hour(0)))[0]
        rows = actual_rows(engine)[:48]
    gpu = campus.plants["gpu"]
    assert books["totals"]["bill"] == pytest.approx(bill(campus.net_kw()[CYCLE]))
    assert web.pools["gpu"].requests == pytest.approx(gpu.work[hour(0) : hour(20)]["web"].sum())
    assert 50_000 < books["dropped_requests"] == pytest.approx(gpu.backlog.loc[hour(20)].sum())
    carried_kwh = 0.012 * books["backlog_requests"] - campus.site["battery"][CYCLE].sum()
    assert (rows["baseline_power_kw"] - rows["power_kw"]).sum() == pytest.approx(
        carried_kwh, abs=0.005 * rows["power_kw"].sum()
    )


def test_a_pool_that_falls_silent_holds_up_the_others_statements_for_a_day_at_most(tmp_path):
    campus = Campus(tmp_path)
    campus.publish(3)
    with running(tmp_path, config=campus_config(measured=None)) as engine:
        for count in (0, 3, 20, 50):
            campus.plants["cpu"].publish(count)
            engine.advance(hour(count))
            assert (books_at(engine, 0)["slots"] if count else 3) == (48 if count == 50 else 3)
        web = engine.store.statements.entries("UTC", unix(hour(0)))[0]
    assert web.pools["cpu"].requests == pytest.approx(campus.plants["cpu"].work[CYCLE]["web"].sum())
    assert web.pools["gpu"].unmeasured_slots == 45


def test_a_revised_load_is_corrected_in_its_own_pool(tmp_path):
    campus = Campus(tmp_path)
    with running(tmp_path, config=campus_config(measured=None, pricing={"policy": "none"})) as engine:
        for count in (0, 48, 54):
            campus.plants["gpu"].load.at[hour(40), "web"] += 5000 * (count == 54)
            campus.publish(count)
            assert engine.advance(hour(count)) == {}
        text = statements_csv(engine.store.statements.entries("UTC", unix(hour(0))))
    rows = [row for row in csv.DictReader(io.StringIO(text)) if row["kind"] == "correction"]
    assert [(row["tenant"], row["pool"], float(row["requests"]), row["usage_charge"]) for row in rows] == [
        ("web", "cpu", 0, "0.00"),
        ("web", "gpu", 5000, "40.00"),
    ]


def test_slots_before_carbon_was_read_take_the_mean_of_the_others(tmp_path):
    campus, tables = Campus(tmp_path), {"pricing": {"policy": "none"}, "battery": None}
    for carbon, counts in (({"carbon": None}, (0, 16)), ({}, (16, 48))):
        with running(tmp_path, config=campus_config(**tables, **carbon)) as engine:
            for count in counts:
                campus.publish(count)
                assert engine.advance(hour(count)) == {}
            books, entries = books_at(engine, 0), engine.store.statements.entries("UTC", unix(hour(0)))
    g_per_kwh = campus.site["carbon"][CYCLE].copy()
    g_per_kwh[:16] = g_per_kwh[16:].mean()
    kg = g_per_kwh @ campus.net_kw()[CYCLE].clip(lower=0) / 1000
    assert (books["totals"]["carbon_kg"], books["carbon_forecast_slots"]) == pytest.approx((kg, 16))
    assert sum(one.carbon_kg for one in entries) == pytest.approx(kg, rel=0.03)


@pytest.mark.parametrize("names", [("cpu", "gpu"), ("gpu", "cpu")])
def test_the_baselines_pools_share_the_grid_limit(history, tmp_path, names):
    tables = {"site": {"grid_limit_kw": 3300}, "pools": list(map(pool, names)), "battery": None}
    (found,) = backtest_of(tmp_path, **tables)["cycles"]
    waiting_kwh, untouched_kw = 0.0, history.untouched_kw[CYCLE].copy()
    for time, kw in untouched_kw.items():
        untouched_kw[time], waiting_kwh = min(kw + waiting_kwh, 3300), max(kw + waiting_kwh - 3300, 0)
    assert found["baseline"]["peak_kw"] == pytest.approx(3300)
    assert found["baseline"]["bill"] == pytest.approx(bill(untouched_kw), rel=1e-3)


def test_solar_with_no_night_rows_is_dark_at_night_and_says_so(history, tmp_path):
    history.site["solar"][history.site["solar"] > 1].to_csv(tmp_path / "day.csv")
    found = backtest_of(tmp_path, pricing={"policy": "none"}, battery=None, solar={"path": "day.csv"})
    assert found["cycles"][0]["totals"]["bill"] == pytest.approx(bill(history.untouched_kw[CYCLE]), rel=1e-3)
    assert any("give 0 for the night" in one for one in found["warnings"])


def test_solar_with_its_sign_turned_is_questioned(history, tmp_path):
    (-history.site["solar"]).to_csv(tmp_path / "minus.csv")
    found = backtest_of(tmp_path, pricing={"policy": "none"}, solar={"path": "minus.csv"})
    assert any("give generation as positive" in one for one in found["warnings"])


def test_a_site_that_exports_all_day_gains_nothing_by_waiting(history, tmp_path):
    (0 * history.site["solar"] + 9000).to_csv(tmp_path / "more.csv")
    (found,) = backtest_of(tmp_path, solar={"path": "more.csv"}, battery=None)["cycles"]
    assert (found["offer"]["max_deadline_hours"], found["planned_saving"]) == (0, pytest.approx(0, abs=0.01))


@pytest.mark.parametrize("name", ["plan", "backtest"])
def test_a_bad_solar_reading_stops_a_study_but_not_the_daemon(history, tmp_path, name):
    solar = history.site["solar"].astype(object)
    solar[hour(-5)] = "about 3"
    solar.to_csv(tmp_path / "bad.csv")
    with running(tmp_path, config=campus_config(solar={"path": "bad.csv"})) as engine:
        assert engine.advance(hour(0)) == {}
        assert decision_at(engine, 0)["mode"] == "optimised"
    with pytest.raises(InputError, match=r"bad.csv row \d+, column 'solar': 'about 3'"):
        command(tmp_path / "config.toml", name, "--at", "2024-05-06")


def test_the_default_pool_can_be_moved_into_pools_in_mid_cycle(tmp_path):
    tables, load = tomllib.loads(CONFIG), evening_load()
    own = {
        "name": "default",
        "price_per_unit": 30,
        "workload": tables["workload"],
        "tenants": tables["tenants"],
    }
    emptied = dict.fromkeys(("site", "workload", "tenants"))
    emptied["pricing"] = dict.fromkeys(("price_per_unit", "requests_per_unit"))
    with running(tmp_path, load) as engine:
        assert run_hours(engine, 0, 20) == []
        assert books_at(engine, 0)["backlog_requests"] > 0
    with running(tmp_path, config=configured(CONFIG, **emptied, pools=[tables["site"] | own])) as engine:
        assert run_hours(engine, 21, 48) == []
        books = books_at(engine, 0)
    assert (books["dropped_requests"], books["late_requests"], books["pools"]) == (0, 0, {})
    assert books["totals"]["revenue"] == pytest.approx(30 * load[CYCLE].sum().sum() / 10_000, abs=0.02)
