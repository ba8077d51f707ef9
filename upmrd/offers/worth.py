"""What tenants' deadlines would be worth to the operator, before any reward. It needs no delay cost."""

import math
from dataclasses import replace

import numpy as np

from upmrd.model.arrays import Mask
from upmrd.model.plan import DeadlineWorth, Worth
from upmrd.model.problem import Problem
from upmrd.offers.cycle import Deadlines
from upmrd.offers.search import Search
from upmrd.offers.solves import Solves
from upmrd.optimise.budget import Budget

# Each takes a few solves, so the smaller tenants are solved as one.
_SOLVED_ALONE = 10
_TOLERANCE = 1e-3


def deadline_worth(problem: Problem, budget: Budget) -> DeadlineWorth | None:
    """Of pools of requests. None if no deadline is allowed, or the load does not fit without one."""
    left = np.concatenate([np.full(len(one.units), one.jobs is None) for one in problem.pools])
    if not left.any():
        return None
    in_money = replace(problem, cap_kw=None, tariff=replace(problem.tariff, carbon=None))
    search, count = Search([Solves(in_money, budget)], budget), len(problem.names)
    if not search.longest_slots or not math.isfinite(search.solve(search.no_deadlines).cost):
        return None
    together, found = _worth(search, left), {}
    largest = np.argsort(-problem.units, kind="stable")
    for number in largest[left[largest]][:_SOLVED_ALONE].tolist():
        if not search.out_of_time():
            found[number] = _worth(search, np.arange(count) == number)
            left[number] = False
    if left.any():
        rest = _worth(search, left)
        for number in np.flatnonzero(left).tolist():
            saving = rest.first_hour_saving_per_unit * float(problem.units[number])
            found[number] = replace(rest, first_hour_saving=saving, pooled=bool(left.sum() > 1))
    highest = max(one.break_even_loss_per_hour for one in (together, *found.values()))
    scale = np.concatenate([np.full(len(one.units), one.card_units) for one in problem.pools]).tolist()
    own = {
        problem.names[number]: replace(
            one,
            first_hour_saving_per_unit=one.first_hour_saving_per_unit * scale[number],
            break_even_loss_per_hour=one.break_even_loss_per_hour * scale[number],
        )
        for number, one in found.items()
    }
    return DeadlineWorth(own, together, highest)


def _worth(search: Search, granting: Mask) -> Worth:
    """Each solve bounds the saving at every other deadline, so few have to be solved."""
    problem = search.problem
    if not (units := float(problem.units[granting].sum())):
        return Worth(0.0, 0.0, 0.0, 0.0, pooled=False)
    base = search.solve(search.no_deadlines).relaxed
    unit_hours = units * problem.slots.hours * np.arange(1, search.longest_slots + 1)
    bounds, rates = np.full(len(unit_hours), np.inf), {}
    slots = first = min(60 // problem.slots.minutes, search.longest_slots)
    while True:
        deadline_slots = granting.astype(np.int64) * slots
        saving = base - search.solve(Deadlines(deadline_slots)).relaxed
        rates[slots] = float(saving / unit_hours[slots - 1]) if saving > 1e-8 * abs(base) else 0.0
        cut = search.cut(deadline_slots)
        bounds = np.minimum(bounds, (base - cut.constant - cut.table[granting, 1:].sum(axis=0)) / unit_hours)
        bounds[slots - 1] = -np.inf
        best, slots = max(rates, key=lambda one: rates[one]), int(bounds.argmax()) + 1
        noise = 1e-8 * abs(base) / unit_hours[slots - 1]
        if bounds[slots - 1] <= (1 + _TOLERANCE) * rates[best] + noise or search.out_of_time():
            return Worth(rates[first] * units, rates[first], rates[best], best * problem.slots.hours, False)
