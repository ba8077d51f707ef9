"""Readings and prices that come late, or are wrong at first."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from tests.support.documents import leaves
from tests.support.engine import TENANTS, actual_rows, books_at, hour, run_hours
from tests.support.plant import DEMAND, ENERGY, Plant, bill, corrected, engine_of, plant_config
from upmrd.books.statements import correct
from upmrd.records.statements import CorrectionRequest

PRICES = {"source": "prices", "path": "prices.csv", "unit": "per_kwh"}
WITH_PRICES = [{"source": "sceg", "demand_per_kw": DEMAND}, PRICES]


def charges(plant):
    return (30 * plant.first_cycle(plant.load).sum() / 10_000).to_dict()


def charged(engine):
    return {name: float(charge) for name, (charge, _) in corrected(engine).items()}


def lagging(source, column, hours):
    def alter(name, table, count):
        if name == source:
            table.loc[hour(count - hours) :, column] = np.nan

    return alter


def test_late_load_is_charged_by_a_correction_that_never_repeats(tmp_path):
    plant, config = Plant(tmp_path), plant_config()
    with engine_of(plant, config) as engine:
        plant.operate(engine, 0, 50, lagging("load", "batch", 4))
        assert books_at(engine, 0)["estimates"] == ["load"]
        assert charged(engine)["batch"] < charges(plant)["batch"]
        own = {"tenant": "batch", "at": "2024-05-06", "reason": "Goodwill", "usage_charge": "-5"}
        correct(engine.store, "UTC", CorrectionRequest(**own, idempotency_key="revision-1"), hour(50))
    for count in range(51, 56):
        with engine_of(plant, config) as engine:
            plant.operate(engine, count, count)
            entries, books = engine.store.statements.entries("UTC", tenant="batch"), books_at(engine, 0)
            assert charged(engine) == pytest.approx(
                charges(plant) | {"batch": charges(plant)["batch"] - 5}, abs=0.0051
            )
    settlement, _, correction = entries
    missed = plant.load["batch"][hour(46) : hour(47)].sum()
    assert (settlement.unmeasured_slots, correction.automatic, correction.requests) == (2, True, missed)
    assert f"now come to {plant.first_cycle(plant.load)['batch'].sum():,.0f} requests" in correction.reason
    assert float(correction.reward) == pytest.approx(
        missed * settlement.terms[0].reward_per_unit / 1e4, abs=0.01
    )
    assert (books["estimated"], books["totals"]["revenue"]) == (
        False,
        pytest.approx(sum(charges(plant).values()), abs=0.016),
    )


def test_a_late_meter_replaces_its_estimates_in_the_bill_and_the_rows(tmp_path):
    plant = Plant(tmp_path, other_kw=300)
    with engine_of(plant, plant_config()) as engine:
        plant.operate(engine, 0, 50, lagging("power", "kw", 20))
        assert books_at(engine, 0)["estimates"] == ["power"]
        plant.operate(engine, 51, 68, lagging("power", "kw", 20))
        books, rows, power_kw = (
            books_at(engine, 0),
            actual_rows(engine)[:48],
            plant.first_cycle(plant.power["kw"]),
        )
    assert (books["estimated"], books["totals"]["bill"]) == (False, pytest.approx(bill(power_kw)))
    assert rows["power_kw"].tolist() == pytest.approx(power_kw.tolist())
    assert rows["baseline_power_kw"].tolist() == pytest.approx(plant.first_cycle(plant.untouched_kw).tolist())


@pytest.mark.parametrize(
    ("revision_days", "mended_at", "is_mended"),
    [(7, 80, True), (1, 35, True), (1, 36, False), (0, 13, False)],
)
def test_a_misread_peak_is_mended_while_its_slot_is_read_again(tmp_path, revision_days, mended_at, is_mended):
    def misread(name, table, count):
        if name == "power" and 10 < count < mended_at:
            table.loc[hour(10), "kw"] = 5000

    plant = Plant(tmp_path)
    config = plant_config(control={"revision_days": revision_days}, pricing={"policy": "none"})
    with engine_of(plant, config) as engine:
        plant.operate(engine, 0, mended_at + 6, misread)
        peak_kw = books_at(engine, 0)["totals"]["peak_kw"]
    assert peak_kw == pytest.approx(
        plant.power["kw"][hour(0) : hour(min(mended_at + 5, 47))].max() if is_mended else 5000
    )


def test_a_revised_peak_leaves_the_next_months_ratchet_too(tmp_path):
    plant, first = Plant(tmp_path, days=30), 25 * 24
    plant.load.loc[hour(first + 24) :] *= 0.2
    plant.power["kw"] = np.where(plant.power.index < hour(first + 24), 1000.0, 200.0)
    plant.power.loc[hour(first + 3)] = 5000
    plant.publish(first + 48)
    tariff = [{"source": "sceg", "ratchet": {"share": 0.9}}]
    config = plant_config(("power",), cycle={"days": 1}, pricing={"policy": "none"}, tariff=tariff)
    with engine_of(plant, config) as engine:
        run_hours(engine, first, first + 48)
        assert books_at(engine, first + 24)["totals"]["demand_charge"] == pytest.approx(0.9 * 5000 * 15.59)
        plant.power.loc[hour(first + 3)] = 1100
        plant.publish(first + 54)
        run_hours(engine, first + 54, first + 54)
        june = books_at(engine, first + 24)
    assert (
        june["totals"]["demand_charge"]
        == june["baseline"]["demand_charge"]
        == pytest.approx(0.9 * 1100 * 15.59)
    )


def test_books_on_a_forecast_price_say_so_until_the_price_comes(tmp_path):
    plant = Plant(tmp_path)
    prices = pd.DataFrame({"price": 0.05}, plant.load.index)
    prices.loc[hour(43) : hour(45)] = 2.0
    with engine_of(plant, plant_config(pricing={"policy": "none"}, tariff=WITH_PRICES)) as engine:
        for count in range(62):
            # The file keeps only three days, so prices also leave it.
            prices[hour(count - 55) : hour(count - 13)].to_csv(tmp_path / "prices.csv")
            plant.operate(engine, count, count)
            if count == 48:
                assert (books_at(engine, 0)["closed"], books_at(engine, 0)["estimates"]) == (True, ["price"])
        books, rows = books_at(engine, 0), actual_rows(engine)[:48]
    true_prices = ENERGY + plant.first_cycle(prices["price"])
    assert books["totals"]["bill"] == pytest.approx(bill(plant.first_cycle(plant.power["kw"]), true_prices))
    assert (books["estimated"], rows["price_is_forecast"].any()) == (False, False)
    assert rows["price_per_kwh"].tolist() == pytest.approx(true_prices.tolist())


LAST_HOUR = 90


@pytest.fixture(scope="module")
def orderly(tmp_path_factory):
    """A troubled site whose readings all came at once: it, its configuration, its state and what it shows."""
    plant = Plant(tmp_path_factory.mktemp("orderly"), cancelled=0.02, other_kw=200, stalls={30: 0.4})
    plant.prices = pd.DataFrame({"price": 0.03 + 0.02 * np.sin(np.arange(len(plant.load)))}, plant.load.index)
    plant.prices.to_csv(plant.folder / "prices.csv")
    config = plant_config(cycle={"days": 1}, tariff=WITH_PRICES)
    with engine_of(plant, config) as engine:
        plant.operate(engine, 0, LAST_HOUR)
        return plant, config, engine.store.path, shown(engine)


def shown(engine):
    books = [books_at(engine, count) for count in (0, 24, 48, 72)]
    rows = json.loads(actual_rows(engine).to_json(double_precision=15))
    return leaves({"books": books, "rows": rows}), [corrected(engine, count) for count in (0, 24, 48)]


def with_decisions_of(state, engine):
    with closing(sqlite3.connect(engine.store.path)) as copy, copy:
        copy.execute("ATTACH ? AS orderly", (str(state),))
        for rows in ("cards", "plans", "decisions", "slots WHERE kind = 'plan'"):
            copy.execute(f"INSERT INTO {rows.split()[0]} SELECT * FROM orderly.{rows}")


@pytest.mark.parametrize("seed", range(3))
def test_the_books_do_not_depend_on_how_the_readings_came(tmp_path, orderly, seed):
    """Each value comes at a random time, may be wrong at first, and may go and come again."""
    plant, config, state, (expected_figures, expected_statements) = orderly
    random, deliveries = np.random.default_rng(seed), {}
    for name in ("load", "served", "power", "prices"):
        truth = getattr(plant, name)[: hour(LAST_HOUR - 1)]
        ends = np.arange(1 - len(truth), 1)[:, None] + LAST_HOUR

        def later(times, chance, shape=truth.shape, ends=ends):
            return times + (ends > 0) * (random.random(shape) < chance) * random.integers(1, 30, shape)

        comes = later(ends, 0.3)
        right = later(comes, 0.2)
        goes = later(right, 0.2)
        wrong = truth * random.choice([0, 0.5, 4], truth.shape)
        deliveries[name] = truth, wrong, comes, right, goes, later(goes, 0.3)
    count, site = 0, Plant(tmp_path)
    while count <= LAST_HOUR:
        with engine_of(site, config) as engine:
            if not count:
                with_decisions_of(state, engine)
            for _ in range(random.integers(1, 12)):
                now = count if count < LAST_HOUR else np.inf
                for name, (truth, wrong, comes, right, goes, returns) in deliveries.items():
                    table = truth.where(right <= now, wrong).where(
                        (comes <= now) & ((now < goes) | (returns <= now))
                    )
                    table.to_csv(tmp_path / f"{name}.csv")
                assert set(engine.advance(hour(count))) <= {"decision"}
                if count == LAST_HOUR:
                    figures, statements = shown(engine)
                    count += 1
                    break
                count = min(count + int(random.choice([1, 1, 1, 2, 7])), LAST_HOUR)
            corrections = [one for one in engine.store.statements.entries("UTC") if one.kind == "correction"]
    assert figures == {
        key: pytest.approx(one, rel=1e-9, abs=1e-6) if isinstance(one, float) else one
        for key, one in expected_figures.items()
    }
    assert statements == expected_statements
    assert len(corrections) > 3
    first_day = plant.load[hour(0) : hour(23)].sum()
    assert [float(statements[0][name][0]) for name in TENANTS] == pytest.approx(first_day * 0.003, abs=0.005)
