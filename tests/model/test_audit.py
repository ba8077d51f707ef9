"""Each way of tampering with a sound plan, or with what it must obey, is caught."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from tests.offers.problems import planned, problem_of, whole_site, with_due
from upmrd.model.audit import audit
from upmrd.model.offer import Terms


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
        ("battery_kwh", -1000, "more energy is exported"),
        ("battery_kwh", -100, "discharges too fast"),
        ("battery_kwh", 200, "battery charges too fast"),
        ("battery_level_kwh", 1, "level does not follow"),
    ],
)
def test_a_changed_slot_is_named(plan, column, change, fault):
    schedule = plan.chosen.schedule
    part = schedule if hasattr(schedule, column) else schedule.pools[0]
    changed = replace(part, **{column: getattr(part, column) + np.where(np.arange(8) == 3, change, 0)})
    found = faults(plan, schedule=changed if part is schedule else replace(schedule, pools=(changed,))).split(
        "; "
    )
    assert any(fault in one and "at 2024-06-01T03:00" in one for one in found), found


@pytest.mark.parametrize(
    ("key", "fault"), [("capacity_kwh", "out of range"), ("reserve_kwh", "reserve is drawn")]
)
def test_a_batterys_broken_limit_is_caught(plan, key, fault):
    problem = replace(plan.problem, battery=plan.problem.battery.model_copy(update={key: 40}))
    assert fault in faults(replace(plan, problem=problem))


def test_a_broken_grid_limit_is_caught(plan):
    assert "grid limit" in faults(replace(plan, problem=replace(plan.problem, grid_limit_kw=200)))


def test_a_whole_sites_faults_are_caught_and_name_their_pool():
    plan = next(one for one in map(planned, map(whole_site, range(9))) if one.chosen.totals.export_credit)
    schedule, totals = plan.chosen.schedule, plan.chosen.totals
    cpu, gpu = schedule.pools
    found = faults(plan, schedule=replace(schedule, pools=(cpu, replace(gpu, machines=gpu.machines * 0))))
    assert ("too few machines are on in pool gpu" in found, "pool cpu" in found) == (True, False)
    assert "grid energy does not follow" in faults(
        replace(plan, problem=replace(plan.problem, solar_kw=None))
    )
    for name in ("export_credit", "carbon_kg"):
        wrong = replace(totals, **{name: getattr(totals, name) + 0.01})
        assert f"{name} is given as" in faults(plan, totals=wrong)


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
    (served,) = plan.splits[0].blocks()
    served[list(moves), 1] += list(moves.values())
    split = SimpleNamespace(blocks=lambda: [served], carried_in_requests=np.zeros(8), held_requests=None)
    assert fault in faults(replace(plan, splits=(split,)))


def test_late_work_from_the_cycle_before_is_caught(plan):
    problem = with_due(plan.problem, 0, 50)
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
