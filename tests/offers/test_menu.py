"""The menu beyond what brute force can reach. test_optimum.py holds it to brute force."""

from itertools import combinations_with_replacement

import numpy as np
import pytest

from tests.offers.problems import (
    planned,
    problem_of,
    with_pricing,
)
from upmrd.model.offer import Item
from upmrd.model.plan import tenant_gains
from upmrd.model.tariff import DemandCharge
from upmrd.offers.cycle import Deadlines
from upmrd.offers.search import Search
from upmrd.offers.solves import Solves
from upmrd.optimise.budget import Budget

BURST = [[1200, 0, 0, 0, 0, 0]]
DEMAND = [DemandCharge("demand", 10.0)]


def many_types(count, longest_hours=6):
    random = np.random.default_rng(count)
    loads = random.lognormal(3, 1, (count, 48)) * (1.5 + np.sin(np.arange(48) / 4))
    losses = np.linspace(0.003, 0.06, count).round(6).tolist()
    return problem_of(loads, losses, policy="menu", max_deadline_hours=longest_hours)


def test_each_type_is_paid_just_enough_not_to_take_the_item_before():
    loads = [[1200, 0, 0, 0, 0, 0], [400, 0, 0, 0, 0, 0]]
    plan = planned(problem_of(loads, [2.0, 0.5], DEMAND, policy="menu"))
    assert plan.card.items == (Item(1, 2.0), Item(2, 2.5))
    assert tenant_gains(plan.problem, plan.chosen) == pytest.approx([0, 600])


def test_tenants_of_equal_loss_take_the_same_item():
    plan = planned(problem_of([*BURST, [0, 0, 0, 0, 0, 10]], [0.5, 0.5], DEMAND, policy="menu"))
    assert plan.chosen.terms.deadline_hours.tolist() == [3, 3]


def test_assignments_that_do_not_fit_the_fleet_are_ruled_out():
    plan = planned(problem_of(BURST * 2, [90.0, 10.0], DEMAND, site={"machines": 1200}, policy="menu"))
    assert plan.baseline is None
    assert plan.chosen.terms.deadline_hours.tolist() == [0, 1]


def test_a_margin_keeps_tenants_whose_loss_was_underestimated():
    problem = problem_of(BURST, [0.5], DEMAND, policy="menu")
    bare, padded = planned(problem), planned(with_pricing(problem, menu_margin=0.25))
    assert (bare.saving, bare.advice.saving_if_loss_higher, bare.advice.tenant_gain) == pytest.approx(
        (7200, 0, 0)
    )
    assert padded.card.items == (Item(3, 1.875),)
    assert (padded.saving, padded.advice.saving_if_loss_higher) == pytest.approx((6750, 6750))
    assert padded.proof.gap < 1e-9


def test_a_margin_that_eats_the_saving_leaves_nothing_on_offer():
    assert not planned(problem_of(BURST, [2.0], DEMAND, policy="menu", menu_margin=10)).card.pays


@pytest.mark.parametrize(("count", "gap"), [(40, 1e-7), (1000, 1e-3)])
def test_dozens_of_types_solve_exactly_and_hundreds_to_a_gap(count, gap):
    problem = many_types(count)
    plan = planned(problem)
    assert plan.proof.gap < gap
    assert plan.saving > planned(with_pricing(problem, policy="log")).saving > 0


def test_a_dozen_types_match_a_solve_of_every_rising_assignment():
    problem = many_types(12, longest_hours=2)
    search, losses, totals = (
        Search([Solves(problem, Budget())], Budget()),
        problem.loss_per_hour[::-1],
        [],
    )
    for rising in map(np.array, combinations_with_replacement(range(3), 12)):
        rewards = (losses * np.diff(rising, prepend=0)).cumsum()
        totals.append(rewards[::-1] @ problem.units + search.solve(Deadlines(rising[::-1])).cost)
    assert planned(problem).chosen.totals.cost == pytest.approx(min(totals), rel=1e-8)
