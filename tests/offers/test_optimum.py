"""The fast planner against the paper's problem searched exhaustively."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from tests.offers import paper
from tests.offers.problems import (
    on_a_shared_meter,
    planned,
    random_problem,
    seeds,
    whole_site,
    with_pool,
    with_pricing,
)
from upmrd.model.audit import audit
from upmrd.model.errors import InfeasibleError
from upmrd.model.site import Opening


def proven_floor(plan):
    cost = plan.chosen.objective
    return cost - plan.proof.gap * max(abs(cost), 1)


def rounding_allowance(problem):
    """One more machine a pool started, idle and stopped in every slot, at each price and on every peak."""
    fleets, hours, tariff = [one.fleet for one in problem.pools], problem.slots.hours, problem.tariff
    kwh = sum(one.pue * (one.idle_kw * hours + one.start_kwh + one.stop_kwh) for one in fleets)
    prices = abs(tariff.price_per_kwh) + (tariff.carbon.price_per_kwh if tariff.carbon else 0)
    energy = kwh * prices.sum() + sum(one.start_cost + one.stop_cost for one in fleets) * problem.slots.count
    return energy + sum(charge.tiers[-1].price for charge in tariff.demand_charges) * kwh / hours


def assert_optimal(problem, optimum):
    if math.isinf(optimum):
        with pytest.raises(InfeasibleError, match="no feasible plan"):
            planned(problem)
        return None
    plan, noise = planned(problem), 1e-6 * max(abs(optimum), 100)
    assert proven_floor(plan) == pytest.approx(optimum, abs=noise)
    # Keeping within a grid limit after rounding can cost a little more.
    allowance = rounding_allowance(problem) * (20 if math.isfinite(problem.grid_limit_kw) else 1)
    assert optimum - noise <= plan.chosen.objective <= optimum + allowance + noise
    return plan


def drawn(count, first_seed=0, **options):
    """That many plain problems, and two thirds as many with a floor on machines or other load."""
    plain = [partial(random_problem, first_seed + seed, **options) for seed in seeds(count)]
    shared = [
        lambda seed=seed: on_a_shared_meter(random_problem(first_seed + 500_000 + seed, **options), seed)
        for seed in seeds(2 * count // 3)
    ]
    names = [
        f"{kind}-{seed}" for kind, some in (("plain", plain), ("shared", shared)) for seed in range(len(some))
    ]
    return pytest.mark.parametrize("draw", plain + shared, ids=names)


@drawn(100)
def test_the_log_offer_is_the_best_of_all_candidates(draw):
    problem = draw()
    totals = paper.log_totals(problem)
    if plan := assert_optimal(problem, min(totals.values())):
        assert plan.proof.candidates == len(totals)
        for point in plan.proof.curve:
            total = totals[point.reward_factor]
            assert plan.chosen.totals.revenue - point.profit <= total + 1e-6 * max(abs(total), 100)
        baseline = paper.least_cost(unmanaged(problem), [0] * len(problem.names), battery=False)
        found = plan.baseline.totals.cost if plan.baseline else math.inf
        assert found == pytest.approx(baseline, rel=1e-6, abs=20 * rounding_allowance(problem))


def unmanaged(problem):
    """It has held nothing, so it takes over no backlog."""
    return problem.with_pools(lambda pool: replace(pool, opening=Opening(pool.opening.machines)))


def assert_no_tenant_prefers_another_item(plan):
    terms, losses = plan.chosen.terms, plan.problem.loss_per_hour
    assert not terms.deadline_hours[np.isinf(losses)].any()
    for tenant in np.flatnonzero(np.isfinite(losses)):
        gain = terms.reward_per_unit[tenant] - losses[tenant] * terms.deadline_hours[tenant]
        others = [item.reward_per_unit - losses[tenant] * item.deadline_hours for item in plan.card.items]
        assert gain >= max([0.0, *others]) - 1e-9


@drawn(40, 10**6, policy="menu")
def test_the_menu_is_the_best_of_all_menus(draw):
    problem = draw()
    if plan := assert_optimal(problem, paper.best_menu_total(problem)):
        assert_no_tenant_prefers_another_item(plan)
        assert (
            plan.chosen.totals.profit
            >= planned(with_pricing(problem, policy="log")).chosen.totals.profit - 1e-6
        )


@drawn(48, 3 * 10**6, policy="pay_when_held")
def test_paying_when_held_is_the_best_of_all_short_menus_and_unpaid_work_never_waits(draw):
    problem = draw()
    if not (plan := assert_optimal(problem, paper.best_menu_total(problem))):
        return
    assert_no_tenant_prefers_another_item(plan)
    arrived, noise = paper.loads(problem.pools[0]).T, 1e-5 * problem.pools[0].arrivals.max()
    served, held = np.vstack(list(plan.splits[0].blocks())), np.vstack(list(plan.splits[0].held_blocks()))
    assert (served >= arrived - held - noise).all()
    released = (served - arrived + held).cumsum(axis=0)
    for tenant, wait in enumerate(plan.chosen.terms.deadline_slots(problem.slots.hours)):
        held_before = np.append(np.zeros(wait + 1), held[:, tenant].cumsum())
        assert (released[:, tenant] <= held_before[wait:-1] + noise).all(), "paid work has waited"
        assert (released[:, tenant] >= held_before[1 : len(held) + 1] - noise).all(), "but not too long"
    paid = held.sum(axis=0) @ plan.chosen.terms.reward_per_unit / problem.pricing.requests_per_unit
    assert plan.chosen.totals.reward == pytest.approx(paid)


@drawn(20, 2 * 10**6, machines=2)
def test_on_a_tiny_fleet_the_gap_covers_the_best_schedule_of_whole_machines(draw):
    problem = draw()
    try:
        plan = planned(problem)
    except InfeasibleError:
        longest = int(problem.pricing.max_deadline_hours / problem.slots.hours + 1e-9)
        deadline_slots = np.isfinite(problem.loss_per_hour) * longest
        assert paper.least_cost(problem, deadline_slots, whole_machines=True) == math.inf
        return
    totals, deadline_slots = plan.chosen.totals, plan.chosen.terms.deadline_slots(problem.slots.hours)
    best = totals.reward + paper.least_cost(problem, deadline_slots, whole_machines=True)
    assert proven_floor(plan) - 1e-4 <= best <= totals.cost + 1e-4


@drawn(24, first_seed=900)
def test_a_search_that_starts_from_an_hourly_estimate_finds_the_same_best_offer(draw, monkeypatch):
    monkeypatch.setattr("upmrd.offers.solves.is_slow", lambda battery, slots: True)
    problem = draw()
    assert_optimal(problem, min(paper.log_totals(problem).values()))


@pytest.mark.parametrize(
    ("policy", "seed"),
    [
        (policy, seed)
        for policy, count in [("log", 30), ("menu", 6), ("pay_when_held", 6)]
        for seed in seeds(count)
    ],
)
def test_two_pools_with_exports_a_reserve_and_carbon_get_the_best_of_all_offers(policy, seed):
    problem = whole_site(seed, policy)
    best = min(paper.log_totals(problem).values()) if policy == "log" else paper.best_menu_total(problem)
    if plan := assert_optimal(problem, best):
        assert audit(plan) == []
        assert plan.chosen.schedule.battery_level_kwh.min() >= problem.battery.reserve_kwh * (1 - 1e-6)
        baseline = paper.least_cost(unmanaged(problem), [0] * len(problem.names), battery=False)
        found = plan.baseline.objective if plan.baseline else math.inf
        assert found == pytest.approx(baseline, rel=1e-6, abs=20 * rounding_allowance(problem))


def halved(problem):
    (pool,) = problem.pools
    fleet = pool.fleet.model_copy(update={"machines": pool.fleet.machines // 2 + 1})
    opening = Opening(pool.opening.machines // 2, tuple(one / 2 for one in pool.opening.due_requests))
    halves = [replace(pool, name=name, fleet=fleet, series=pool.series / 2, opening=opening) for name in "ab"]
    fleet = fleet.model_copy(update={"machines": 2 * fleet.machines})
    whole = with_pool(problem, fleet=fleet, opening=replace(pool.opening, machines=2 * opening.machines))
    return whole, replace(problem, pools=tuple(halves))


@pytest.mark.parametrize("policy", ["log", "menu", "pay_when_held"])
@pytest.mark.parametrize("seed", seeds(10))
def test_two_equal_halves_of_a_pool_have_its_optimum(seed, policy):
    whole, halves = halved(random_problem(9 * 10**6 + seed, policy))
    try:
        optimum = proven_floor(planned(whole))
    except InfeasibleError:
        optimum = math.inf
    assert_optimal(halves, optimum)
