"""A change of configuration applies from when it is made."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import (
    BATTERY,
    CONFIG,
    actual_rows,
    books_at,
    decision_at,
    evening_load,
    hour,
    run_hours,
    running,
)
from tests.support.plant import DEMAND, ENERGY, Plant, bill, corrected, engine_of, plant_config
from tests.support.site import FREE_SWITCHING, LOSSES, configured, tenants
from upmrd.model.times import unix
from upmrd.store.entries import PowerCap

NO_OFFER = plant_config((), pricing={"policy": "none"})


def changed_at(plant, count, before, after, until=54):
    with engine_of(plant, before) as engine:
        plant.operate(engine, 0, count - 1)
    with engine_of(plant, after) as engine:
        plant.operate(engine, count, until)
        return books_at(engine, 0), corrected(engine), engine.feeds.sources.take_warnings()


def test_a_new_pue_counts_from_then_on_and_saves_nothing(tmp_path):
    plant = Plant(tmp_path)
    books, _, _ = changed_at(plant, 30, NO_OFFER, configured(NO_OFFER, site={"pue": 1.4}))
    power_kw = plant.first_cycle(plant.power["kw"]) * np.where(np.arange(48) < 30, 1, 1.4 / 1.2)
    assert books["totals"]["bill"] == pytest.approx(bill(power_kw))
    assert abs(books["saving"]) < 0.002 * bill(power_kw)


def test_a_new_price_scale_or_unit_leaves_earlier_work_as_it_was_charged(tmp_path):
    plant = Plant(tmp_path)
    doubled = [one | {"scale": 2} if one["name"] == "web" else one for one in tenants(LOSSES)]
    after = configured(NO_OFFER, pricing={"price_per_unit": 50.0}, tenants=doubled)
    _, statements, _ = changed_at(plant, 30, NO_OFFER, after)
    units = plant.first_cycle(plant.load)["web"] / 10_000
    assert float(statements["web"][0]) == pytest.approx(
        30 * units[:30].sum() + 100 * units[30:].sum(), abs=0.005
    )
    with engine_of(
        plant, configured(after, workload={"unit": "machines"}, site={"machines": 10**6})
    ) as engine:
        plant.operate(engine, 55, 61)
        assert corrected(engine) == statements


def test_new_rates_are_billed_from_then_on_and_leave_a_closed_cycle_alone(tmp_path):
    plant = Plant(tmp_path)
    dearer = configured(NO_OFFER, tariff=[{"source": "sceg", "energy_per_kwh": 0.2, "demand_per_kw": 9.0}])
    books, _, _ = changed_at(plant, 36, NO_OFFER, dearer)
    power_kw = plant.first_cycle(plant.power["kw"])
    assert books["totals"]["energy_charge"] == pytest.approx(
        ENERGY * power_kw[:36].sum() + 0.2 * power_kw[36:].sum()
    )
    assert books["totals"]["demand_charge"] == pytest.approx((0.75 * DEMAND + 0.25 * 9) * power_kw.max())
    plant.load.loc[hour(2), "web"] += 10_000
    with engine_of(plant, NO_OFFER) as engine:
        plant.operate(engine, 55, 61)
        revised = books_at(engine, 0)["totals"]
    assert revised["bill"] == pytest.approx(books["totals"]["bill"] + ENERGY * 0.24 * 500)


def test_a_tenant_without_a_series_holds_up_nobody_and_is_billed_once_it_has_one(tmp_path):
    plant, before = Plant(tmp_path), plant_config()
    after = configured(before, tenants=tenants({"newcomer": 0.1} | LOSSES))

    def join(name, table, count):
        if name in ("load", "served"):
            table["newcomer"] = np.where(table.index >= hour(46), 1000, np.nan)

    with engine_of(plant, before) as engine:
        plant.operate(engine, 0, 29)
    with engine_of(plant, after) as engine:
        plant.operate(engine, 30, 48)
        books = books_at(engine, 0)
        assert (books["closed"], books["fallback_slots"], books["estimated"]) == (True, 0, False)
        assert engine.store.cycles.plan_at(unix(hour(48))).record.offer.tenants["newcomer"].requests == 0
        assert all(source.up for source in engine.feeds.sources.health.values())
        assert any("has no column 'newcomer'" in one for one in engine.feeds.sources.take_warnings())
        plant.operate(engine, 49, 49, join)
        assert float(corrected(engine)["newcomer"][0]) == 2 * 1000 * 0.003


def test_a_tenant_that_leaves_is_still_charged_for_its_late_readings(tmp_path):
    plant = Plant(tmp_path)
    plant.load.loc[hour(28), "reports"], true_requests = 0, plant.load["reports"][hour(0) : hour(29)].sum()
    with engine_of(plant, NO_OFFER) as engine:
        plant.operate(engine, 0, 29)
    plant.load = evening_load()
    with engine_of(plant, configured(NO_OFFER, tenants=tenants({"web": None, "batch": 0.1}))) as engine:
        plant.operate(engine, 30, 48)
        assert float(corrected(engine)["reports"][0]) == pytest.approx(true_requests * 0.003, abs=0.005)


def test_the_peak_so_far_can_be_set_after_the_first_start_and_outlives_its_charges_name(tmp_path):
    config = configured(CONFIG, site=FREE_SWITCHING)
    with running(tmp_path, evening_load(), config=config) as engine:
        run_hours(engine, 30, 33)
        assert any("set it and reload" in one for one in engine.feeds.sources.take_warnings())
    named = configured(config, control={"peak_so_far_kw": {"sceg: demand": 3000}})
    with running(tmp_path, config=named) as engine:
        run_hours(engine, 33, 44)
        assert books_at(engine, 30)["totals"]["demand_charge"] == pytest.approx(15.59 * 3000)
        assert actual_rows(engine)["power_kw"].max() > 1150
        assert not any("peak_so_far_kw" in one for one in engine.feeds.sources.take_warnings())
    renamed = configured(named, tariff=[{"source": "rates", "energy_per_kwh": 0.05, "demand_per_kw": 15.59}])
    with running(tmp_path, config=renamed) as engine:
        assert run_hours(engine, 45, 48) == []
        assert any(
            "no demand charge is called 'sceg: demand'" in one for one in engine.feeds.sources.take_warnings()
        )
        assert (books_at(engine, 30)["closed"], len(corrected(engine))) == (True, 3)


@pytest.mark.parametrize(
    ("old", "new", "hours"),
    [("America/New_York", "America/Chicago", 49), ("America/Chicago", "America/New_York", 47)],
)
def test_a_new_time_zone_makes_no_stub_cycle(tmp_path, old, new, hours):
    with running(tmp_path, evening_load(), cycle__timezone=old) as engine:
        run_hours(engine, 10, 11)
        end = engine.agreements.cycle_at(hour(11)).end
    with running(tmp_path, cycle__timezone=new) as engine:
        for later in (0, 1, 2, hours):
            assert engine.advance(end + timedelta(hours=later)) == {}
        cycles = [books.cycle for books in engine.store.cycles.books_before(2**40, 9)]
    assert [cycle.slots for cycle in cycles] == [hours, 48]
    assert datetime.fromisoformat(cycles[0].start) == end
    assert cycles[0].end[11:16] == "00:00"


def test_the_first_battery_reading_is_not_a_charge(tmp_path):
    load = evening_load()
    pd.DataFrame({"level": 600.0}, load.index).to_csv(tmp_path / "battery.csv")
    meter = '[measured.battery]\nsource = "traces"\npath = "battery.csv"\n'
    with running(tmp_path, load, BATTERY.replace("charge_kw = 300", "charge_kw = 900") + meter) as engine:
        run_hours(engine, 0, 3)
        rows, ordered_kwh = actual_rows(engine), decision_at(engine, 0)["battery_kwh"]
    assert ordered_kwh < 600
    assert rows["battery_kwh"].tolist() == pytest.approx([ordered_kwh, 0, 0])
    assert rows["battery_level_kwh"].tolist() == [600] * 3


def test_a_cap_entered_at_minute_55_counts_for_five_minutes(tmp_path):
    load = evening_load()
    with running(tmp_path, load) as engine:
        run_hours(engine, 0, 10)
        first = decision_at(engine, 10)
        engine.store.events.add(PowerCap(unix(hour(10)), unix(hour(11)), 500), unix(hour(10)) + 3300)
        engine.advance(hour(10) + timedelta(minutes=55))
        capped = decision_at(engine, 10)["ceiling_requests"]
        run_hours(engine, 11, 11)
        served = actual_rows(engine)["served_requests"][10]
    arrived = min(load.loc[hour(10)].sum() + first["backlog_requests"], first["ceiling_requests"])
    assert capped < 0.8 * arrived
    assert served == pytest.approx((55 * arrived + 5 * capped) / 60)
