"""What a deadline is worth, against sums by hand and the paper's problem searched exhaustively."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.offers import paper
from tests.offers.problems import (
    on_a_shared_meter,
    planned,
    problem_of,
    random_problem,
    seeds,
    with_due,
)
from upmrd.offers.worth import deadline_worth
from upmrd.optimise.budget import Budget


def test_an_hour_that_halves_the_peak_is_worth_half_the_demand_charge():
    problem = problem_of([[0, 800, 0, 0, 0], [5, 5, 5, 5, 5]], [None, None])
    worth = deadline_worth(problem, Budget())
    spiky = worth.tenants["t0"]
    assert (spiky.first_hour_saving, spiky.first_hour_saving_per_unit) == pytest.approx((400 * 10, 5))
    assert worth.tenants["t1"].first_hour_saving == pytest.approx(5 * 10)
    assert worth.break_even_loss_per_hour == pytest.approx(5)


@pytest.mark.parametrize(("loss", "pays"), [(4.9, True), (5.1, False)])
def test_an_offer_pays_only_below_the_break_even_loss(loss, pays):
    assert planned(problem_of([[0, 800, 0, 0, 0], [5] * 5], [loss, None], policy="menu")).card.pays == pays


def test_small_tenants_are_solved_as_one_and_marked():
    worth = deadline_worth(problem_of([[0, 100 - one, 0] for one in range(13)], [None] * 13), Budget())
    assert [one.pooled for one in worth.tenants.values()] == [False] * 10 + [True] * 3
    assert worth.tenants["t12"].first_hour_saving == pytest.approx(88 * 10)


@pytest.mark.parametrize("seed", seeds(12))
def test_each_tenants_break_even_is_the_best_over_all_deadlines(seed):
    problem = replace(on_a_shared_meter(random_problem(3 * 10**6 + seed), seed), boundary="close")
    problem = with_due(problem)
    count, hours = len(problem.names), problem.slots.hours
    base, worth = paper.least_cost(problem, [0] * count), deadline_worth(problem, Budget())
    assert (worth is None) == math.isinf(base)
    for number, name in enumerate(problem.names if worth else ()):
        units = paper.loads(problem.pools[0])[number].sum() / problem.pricing.requests_per_unit
        rates = [
            (base - paper.least_cost(problem, (np.arange(count) == number) * slots)) / (units * slots * hours)
            for slots in range(1, int(problem.pricing.max_deadline_hours / hours + 1e-9) + 1)
        ]
        noise = 1e-4 * abs(base) / (units * hours)
        assert worth.tenants[name].break_even_loss_per_hour == pytest.approx(max(rates), rel=2e-3, abs=noise)
