"""A coincident charge in a real site's books: provisional at first, and then put right."""

import pandas as pd
import pytest

from tests.support.engine import books_at, decision_at, hour
from tests.support.grid import alerts_only, coincident, may_grid
from tests.support.plant import Plant, engine_of, plant_config
from upmrd.tariffs.coincident.alerts import PeakAlerts

FIRST, SECOND, JUNE = 17, 48 + 17, 26 * 24


def config_with(part, **tables):
    energy = {"source": "rates", "energy_per_kwh": 0.05}
    pricing = {"policy": "pay_when_held", "max_deadline_hours": 12}
    return plant_config(tariff=[energy, part], pricing=pricing, **tables)


def catch_up(plant, engine, count):
    plant.publish(count)
    assert engine.advance(hour(count)) == {}


def assert_billed(engine, plant, first_hour, peak_hour, *, provisional, per_kw=20):
    """The cycle's bill and saving, from the plant's own meter."""
    books, hours = books_at(engine, first_hour), slice(hour(first_hour), hour(first_hour + 47))
    peak_kw, untouched_kw = (
        0 if peak_hour is None else kw[hour(peak_hour)] for kw in (plant.power["kw"], plant.untouched_kw)
    )
    bill = 0.05 * plant.power["kw"][hours].sum() + per_kw * peak_kw
    untouched = 0.05 * plant.untouched_kw[hours].sum() + per_kw * untouched_kw
    (line,) = books["coincident"]
    assert (line["amount"], books["totals"]["bill"]) == pytest.approx((per_kw * peak_kw, bill))
    assert books["saving"] == pytest.approx(untouched - bill - books["totals"]["reward"], abs=1)
    assert (line["provisional"], "coincident" in books["estimates"]) == (provisional, provisional)
    assert "invoiced the next year" in line["remark"]


def test_the_charge_moves_to_the_cycle_that_holds_the_peak_and_is_settled_when_the_month_ends(tmp_path):
    plant, grid = Plant(tmp_path, days=30), may_grid(tmp_path, hour(FIRST), hour(SECOND))
    config = config_with(coincident(), control={"revision_days": 0})
    with engine_of(plant, config) as engine:
        plant.operate(engine, 0, SECOND)
        assert plant.power.at[hour(FIRST), "kw"] < 0.4 * plant.untouched_kw[hour(FIRST)]
        plant.operate(engine, SECOND + 1, SECOND + 1)
        assert_billed(engine, plant, 0, None, provisional=True)
        plant.operate(engine, SECOND + 2, 96)
        assert_billed(engine, plant, 48, SECOND, provisional=True)
        statements = engine.store.statements.entries("UTC", int(hour(0).timestamp()))
    with engine_of(plant, config) as engine:
        catch_up(plant, engine, JUNE)
        assert_billed(engine, plant, 0, None, provisional=False)
        assert_billed(engine, plant, 48, SECOND, provisional=False)
    # Neither a table that has lost May nor next year's price changes a settled month.
    grid["2024-05-20":].to_csv(tmp_path / "grid.csv")
    with engine_of(plant, config_with(coincident(per_kw_year=99))) as engine:
        catch_up(plant, engine, JUNE + 1)
        assert_billed(engine, plant, 48, SECOND, provisional=False)
    with engine_of(plant, config_with(coincident(per_kw_year=99, known_peaks=[hour(FIRST)]))) as engine:
        catch_up(plant, engine, JUNE + 2)
        assert_billed(engine, plant, 0, FIRST, provisional=False)
        assert_billed(engine, plant, 48, None, provisional=False)
        assert books_at(engine, JUNE)["coincident"] == []
        assert engine.store.statements.entries("UTC", int(hour(0).timestamp())) == statements


def test_a_revised_meter_reading_changes_the_charge(tmp_path):
    plant = Plant(tmp_path)
    may_grid(tmp_path, hour(FIRST))
    with engine_of(plant, config_with(coincident())) as engine:
        plant.operate(engine, 0, 48)
        assert_billed(engine, plant, 0, FIRST, provisional=True)
        plant.power.loc[hour(FIRST)] += 7
        plant.untouched_kw[hour(FIRST)] += 7
        plant.operate(engine, 49, 54)
        assert_billed(engine, plant, 0, FIRST, provisional=True)


def test_with_only_alerts_work_is_held_in_them_and_they_stand_in_for_the_peak(tmp_path):
    plant = Plant(tmp_path)
    with engine_of(plant, config_with(alerts_only())) as engine:
        plant.operate(engine, 0, 30)
        assert not plant.held[: hour(30)].any(axis=None)
        PeakAlerts(engine.store, "UTC", hour(30)).add(hour(40).isoformat(), hour(43).isoformat(), 0.6)
        plant.operate(engine, 31, 48)
        assert [decision_at(engine, count)["peak_chance"] for count in (39, 40)] == pytest.approx([0, 0.2])
        (line,) = books_at(engine, 0)["coincident"]
    alerted = slice(hour(40), hour(42))
    assert (plant.power["kw"][alerted] < 0.4 * plant.untouched_kw[alerted]).all()
    assert line["amount"] == pytest.approx(20 * plant.power["kw"][alerted].mean())
    assert line["remark"].startswith("estimated from peak alerts; PROVISIONAL")


def test_a_provisional_cycles_slots_outlive_the_retention(tmp_path):
    plant, tables = (
        Plant(tmp_path, days=45),
        {"daemon": {"retention_days": 35}, "control": {"revision_days": 0}},
    )
    with engine_of(plant, config_with(alerts_only(), **tables)) as engine:
        for count in (0, 42 * 24, 42 * 24 + 1):
            catch_up(plant, engine, count)
    with engine_of(plant, config_with(alerts_only(known_peaks=[hour(FIRST)]), **tables)) as engine:
        catch_up(plant, engine, 42 * 24 + 2)
        assert_billed(engine, plant, 0, FIRST, provisional=False)
        assert not engine.store.slots.rows("actual", 0, hour(48).timestamp())


def test_a_table_that_stops_is_reported_and_the_site_runs_on(tmp_path):
    plant, grid = Plant(tmp_path), may_grid(tmp_path, hour(FIRST))
    grid[: hour(0) - pd.Timedelta(days=3)].to_csv(tmp_path / "grid.csv")
    with engine_of(plant, config_with(coincident())) as engine:
        plant.operate(engine, 0, FIRST)
        assert (
            "has no load of the grid for 2024-05-03T01:00" in engine.feeds.sources.health["coincident"].error
        )
        assert decision_at(engine, FIRST)["peak_chance"] > 0


def test_a_rule_that_comes_to_leave_out_a_day_moves_the_charge_after_a_restart(tmp_path):
    """The higher peak is on Wednesday, and the other on Monday."""
    plant = Plant(tmp_path)
    may_grid(tmp_path, hour(FIRST), hour(SECOND))
    with engine_of(plant, config_with(coincident())) as engine:
        for count in (0, 97):
            catch_up(plant, engine, count)
        assert_billed(engine, plant, 48, SECOND, provisional=True)
    with engine_of(plant, config_with(coincident(weekdays=["mon"]))) as engine:
        catch_up(plant, engine, 98)
        assert_billed(engine, plant, 0, FIRST, provisional=True)
        assert_billed(engine, plant, 48, None, provisional=True)
