"""Several pools taken as one, for choosing an offer. A solve's time grows with the square of their number.

Pools of requests share one card, which keeps the search small. Separate cards could save more where their
delay costs differ.
"""

from dataclasses import replace

import numpy as np

from upmrd import tuning
from upmrd.model.offer import Terms, whole_slots
from upmrd.model.problem import Problem
from upmrd.model.roster import Roster
from upmrd.model.site import Opening
from upmrd.offers.cycle import Deadlines
from upmrd.offers.solves import Solves

_MOST_QUICK_POOLS, _MOST_QUICK_SLOTS = 2, 200
_TOLERANCE = 0.01


def usual_deadlines(problem: Problem) -> Deadlines:
    hours = min(tuning.USUAL_DEADLINE_HOURS, problem.pricing.max_deadline_hours)
    return Deadlines(whole_slots(np.isfinite(problem.loss_per_hour) * hours, problem.slots.hours))


def is_worth_merging(problem: Problem) -> bool:
    return len(problem.pools) > _MOST_QUICK_POOLS and problem.slots.count > _MOST_QUICK_SLOTS


def save_alike(apart: Solves, merged: Solves, terms: Terms) -> bool:
    """They do not where one pool's work would have to run on another's machines.

    Terms with no deadline would show nothing, so usual ones are tried then.
    """
    granted = Deadlines.of(terms, apart.problem.slots.hours)
    if not granted.slots.any():
        granted = usual_deadlines(apart.problem)
    if not (apart.baseline and merged.baseline):
        return False
    true, rough = (one.solve(one.no_deadlines).cost - one.solve(granted).cost for one in (apart, merged))
    return abs(rough - true) <= _TOLERANCE * true + 0.01


def as_one_pool(problem: Problem) -> Problem:
    """In the first pool's machines and unit. It has the same tenants, and power if no work waits."""
    pools, hours = problem.pools, problem.slots.hours
    first = pools[0]
    sizes = np.array([one.fleet.busy_kwh(hours) for one in pools]) / first.fleet.busy_kwh(hours)
    weights = np.array([one.fleet.request_kwh for one in pools]) / first.fleet.request_kwh
    work = weights * [one.arrivals.sum() for one in pools] + 1e-9

    def total(key: str) -> int:
        return round(float(sizes @ [getattr(one.fleet, key) for one in pools]))

    def mean(key: str, *, is_energy: bool) -> float:
        each = [getattr(one.fleet, key) * (one.fleet.pue / first.fleet.pue) ** is_energy for one in pools]
        return float(np.average(each / sizes, weights=work))

    figures = {key: total(key) for key in ("machines", "min_machines")} | {
        key: mean(key, is_energy=not key.endswith("cost"))
        for key in ("idle_kw", "start_kwh", "stop_kwh", "start_cost", "stop_cost")
    }
    due = np.zeros(max(len(one.opening.due_requests) for one in pools))
    for weight, one in zip(weights, pools, strict=True):
        due[: len(one.opening.due_requests)] += weight * np.array(one.opening.due_requests)
    price = problem.revenue and problem.revenue / float(problem.units.sum())
    merged = replace(
        first,
        fleet=first.fleet.model_copy(update=figures),
        pricing=first.pricing.model_copy(update={"price_per_unit": price}),
        roster=_one_roster(problem),
        series=np.hstack([weight * one.series for weight, one in zip(weights, pools, strict=True)]),
        opening=Opening(round(float(sizes @ [one.opening.machines for one in pools])), tuple(due.tolist())),
        is_offered=True,
    )
    rest_kw = (sum(one.work_kwh for one in pools) - merged.work_kwh) / hours
    return replace(problem, pools=(merged,), other_kw=problem.other_kw + rest_kw.round(6))


def _one_roster(problem: Problem) -> Roster:
    rosters = [one.roster for one in problem.pools]
    firsts = np.cumsum([0, *(len(one.columns) for one in rosters)])
    return Roster(
        names=problem.names,
        columns=tuple(map(str, range(firsts[-1]))),
        column_of=np.concatenate(
            [one.column_of + first for one, first in zip(rosters, firsts, strict=False)]
        ),
        scale=np.concatenate([one.scale for one in rosters]),
        loss_per_hour=problem.loss_per_hour,
        declared_hours=problem.declared_hours,
        pause_loss=np.concatenate([one.pause_loss for one in rosters]),
        declared_pause=np.concatenate([one.declared_pause for one in rosters]),
        own_price=np.full(len(problem.names), np.nan),
    )
