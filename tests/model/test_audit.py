"""Each way of tampering with a sound plan, or with what it must obey, is caught."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from tests.offers.problems import planned, problem_of
from upmrd.model.audit import audit
from upmrd.model.offer import Terms
from upmrd.model.site import Opening


@pytest.fixture(scope="module")
def plan():
    battery = {
        "capacity_kwh": 80,
        "charge_kw": 80,
        "discharge_kw": 60,
        "efficiency": 0.9,
        "wear_per_kwh": 0.01,
    }
    site = {"idle_kw": 0.5, "start_kwh": 0.02, "start_cost": 0.003}
    loads = [[100] * 8, [0, 0, 1200, 0, 0, 0, 0, 300]]
    return planned(problem_of(loads, [None, 0.1], site=site, battery=battery, boundary="free"))


def faults(plan, **chosen):
    return "; ".join(audit(replace(plan, chosen=replace(plan.chosen, **chosen))))


def test_a_sound_plan_passes(plan):
    assert audit(plan) == []


@pytest.mark.parametrize(
    ("column", "change", "fault"),
    [
        ("machines", 0.5, "machines are not whole"),
        ("machines", -1, "too few machines"),
        ("machines", 1e6, "than the fleet has"),
        ("served_requests", -1, "does not add up"),
        ("backlog_requests", 1, "backlog does not follow"),
        ("grid_kwh", -1, "grid energy does not follow"),
        ("grid_kwh", math.nan, "grid energy does not follow"),
        ("battery_kwh", -1000, "energy is exported"),
        ("battery_kwh", -100, "discharges too fast"),
        ("battery_kwh", 200, "battery charges too fast"),
        ("battery_level_kwh", 1, "level does not follow"),
    ],
)
def test_a_changed_slot_is_named(plan, column, change, fault):
    values = getattr(plan.chosen.schedule, column) + np.where(np.arange(8) == 3, change, 0)
    found = audit(
        replace(plan, chosen=replace(plan.chosen, schedule=replace(plan.chosen.schedule, **{column: values})))
    )
    assert any(fault in one and "at 2024-06-01T03:00" in one for one in found), found


@pytest.mark.parametrize(
    ("table", "limit", "fault"),
    [("site", {"grid_limit_kw": 200}, "grid limit"), ("battery", {"capacity_kwh": 40}, "out of range")],
)
def test_a_broken_limit_is_caught(plan, table, limit, fault):
    problem = replace(plan.problem, **{table: getattr(plan.problem, table).model_copy(update=limit)})
    assert fault in faults(replace(plan, problem=problem))


def test_work_left_under_close_is_caught(plan):
    assert "left at the end" in faults(replace(plan, problem=replace(plan.problem, boundary="close")))


@pytest.mark.parametrize(
    ("moves", "fault"),
    [
        ({1: 10, 2: -10}, "before it arrives"),
        ({5: -10, 6: 10}, "misses its deadline"),
        ({2: 400, 3: -400}, "work is negative"),
    ],
)
def test_a_tenants_work_in_the_wrong_slot_is_caught(plan, moves, fault):
    (served,) = plan.split.blocks()
    served[list(moves), 1] += list(moves.values())
    split = SimpleNamespace(blocks=lambda: [served], carried_in_requests=np.zeros(8), held_requests=None)
    assert fault in faults(replace(plan, split=split))


def test_late_work_from_the_cycle_before_is_caught(plan):
    problem = replace(plan.problem, opening=Opening(0, 0, (0, 50)))
    assert "carried in misses its deadline at 2024-06-01T01:00" in faults(replace(plan, problem=problem))


def test_a_reward_that_is_not_the_cards_is_caught(plan):
    terms = plan.chosen.terms
    assert "not the card's" in faults(plan, terms=Terms(terms.deadline_hours + 0.5, terms.reward_per_unit))


@pytest.mark.parametrize(
    "name",
    [
        "revenue",
        "reward",
        "energy_charge",
        "demand_charge",
        "fixed_charge",
        "bill",
        "wear",
        "profit",
        "peak_kw",
    ],
)
def test_a_total_that_is_a_cent_out_is_caught(plan, name):
    totals = plan.chosen.totals
    assert f"{name} is given as" in faults(
        plan, totals=replace(totals, **{name: getattr(totals, name) + 0.01})
    )
