"""Rewards that are paid only on held work, against a site that counts it for itself."""

import numpy as np
import pytest

from tests.support.engine import actual_rows, books_at, decision_at, hour
from tests.support.plant import Plant, corrected, engine_of, plant_config
from tests.support.site import tenants
from upmrd.model.times import unix
from upmrd.store.declarations import Declaration

PAID = ["batch", "reports"]


def config(*measured, **tables):
    return plant_config(("power", *measured), pricing={"policy": "pay_when_held"}, **tables)


def operated(plant, *measured, alter=None, **tables):
    with engine_of(plant, config(*measured, **tables)) as engine:
        plant.operate(engine, 0, 54, alter)
        return books_at(engine, 0), corrected(engine), engine.store.statements.entries("UTC", unix(hour(0)))


def earned(plant, books, name):
    return (
        plant.first_cycle(plant.held)[name].sum()
        * books["offer"]["tenants"][name]["reward_per_unit"]
        / 10_000
    )


@pytest.mark.parametrize("measured", [("served", "held"), ("held",), ("served",), ("backlog",), ()], ids=str)
def test_a_site_that_follows_is_paid_for_what_it_held_however_that_is_known(tmp_path, measured):
    plant = Plant(tmp_path)
    books, statements, entries = operated(plant, *measured)
    held, reward = plant.first_cycle(plant.held), sum(earned(plant, books, name) for name in PAID)
    assert 0 < held.sum().sum() < 0.5 * plant.first_cycle(plant.load)[PAID].sum().sum()
    assert books["totals"]["reward"] == pytest.approx(reward, abs=0.02)
    assert books["saving"] == pytest.approx(plant.true_saving(reward), abs=1)
    assert (books["saving"] > 0.08 * books["baseline"]["bill"], books["late_requests"]) == (True, 0)
    is_estimated = "held" not in measured
    assert ("held" in books["estimates"]) == is_estimated
    assert {one.tenant: one.estimated_held_slots for one in entries} == {"web": 0} | dict.fromkeys(
        PAID, 48 * is_estimated
    )
    # With no reading by tenant, work that is due together is taken to have shared the room.
    for name in PAID if measured else ():
        assert float(statements[name][1]) == pytest.approx(earned(plant, books, name), abs=0.01)
        assert books["offer"]["tenants"][name]["held_requests"] == pytest.approx(held[name].sum())


@pytest.mark.parametrize(("measured", "cancelled"), [(("served", "held"), 0.02), (("served",), 0)], ids=str)
def test_a_site_that_ignores_its_orders_pays_nothing(tmp_path, measured, cancelled):
    books, _, _ = operated(Plant(tmp_path, obeys=False, cancelled=cancelled), *measured)
    assert books["offer"]["items"][-1]["reward_per_unit"] > 0
    assert books["totals"]["reward"] == 0


def test_cancelled_work_is_not_taken_for_held_in_slots_that_were_to_hold_nothing(tmp_path):
    plant = Plant(tmp_path, cancelled=0.02)
    with engine_of(plant, config("served")) as engine:
        plant.operate(engine, 0, 16)
        booked = actual_rows(engine)["held_requests"].to_numpy()
    held = plant.held[hour(0) : hour(15)].sum(axis=1).to_numpy()
    assert (held == 0).sum() > 8
    assert not booked[held == 0].any()


def test_work_that_waits_against_orders_is_still_paid(tmp_path):
    plant = Plant(tmp_path, stalls={5: 0.5})
    books, statements, _ = operated(plant, "served")
    assert plant.held.loc[hour(5), PAID].sum() > 20_000
    for name in PAID:
        assert float(statements[name][1]) == pytest.approx(earned(plant, books, name), abs=0.01)


def test_a_late_reading_of_held_work_corrects_the_statement(tmp_path):
    def alter(name, table, count):
        if name == "held":
            table.loc[hour(28), "batch"] = np.nan if count < 52 else 15_000

    plant = Plant(tmp_path)
    books, statements, entries = operated(plant, "held", alter=alter)
    (correction,) = [one for one in entries if one.kind == "correction" and one.tenant == "batch"]
    assert correction.held_requests == pytest.approx(15_000 - plant.held.at[hour(28), "batch"])
    assert f"were held, a change of {correction.held_requests:+,.0f}." in correction.reason
    plant.held.at[hour(28), "batch"] = 15_000
    assert float(statements["batch"][1]) == pytest.approx(earned(plant, books, "batch"), abs=0.01)
    assert "held" not in books["estimates"]


def test_no_more_is_paid_than_arrived_and_nothing_to_a_tenant_without_a_deadline(tmp_path):
    def alter(name, table, count):
        if name == "held":
            table[:] = 1e9

    plant = Plant(tmp_path)
    books, _, _ = operated(plant, "served", "held", alter=alter)
    booked = books["offer"]["tenants"]
    assert booked["batch"]["held_requests"] == plant.first_cycle(plant.load)["batch"].sum()
    assert (booked["web"]["held_requests"], booked["web"]["reward"]) == (0, 0)


def test_withdrawing_takes_nothing_back_and_later_work_is_not_held(tmp_path):
    plant = Plant(tmp_path)
    declared = [
        one | {"deadline_hours": 6} if "loss_per_hour" in one else one
        for one in tenants({"web": None, "batch": 0.1, "reports": 0.1})
    ]
    with engine_of(plant, config("served", "held", tenants=declared)) as engine:
        plant.operate(engine, 0, 30)
        before = books_at(engine, 0)["offer"]["tenants"]["batch"]
        engine.store.pool().declarations.add(Declaration("batch", 0, unix(hour(30.5)), "tenant"))
        plant.operate(engine, 31, 50)
        assert decision_at(engine, 40)["release_requests"] is not None
        (entry,) = engine.store.statements.entries("UTC", unix(hour(0)), "batch")
    held = plant.first_cycle(plant.held)["batch"]
    assert (held[: hour(30)].sum() > 0, held[hour(31) :].sum(), entry.forgone_reward) == (True, 0, 0)
    assert float(entry.reward) == pytest.approx(held.sum() * before["reward_per_unit"] / 10_000, abs=0.01)
    assert [one.held_requests for one in entry.terms] == pytest.approx([held.sum(), 0])
