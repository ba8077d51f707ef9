"""Smaller versions of a problem: the part of its load that fits the site, and the cycle in hours."""

import math
from dataclasses import replace

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.problem import PoolProblem, Problem
from upmrd.model.site import Opening
from upmrd.model.tariff import on_other_slots

_MOST_SLOW_SLOTS = 1_000


def what_fits(problem: Problem) -> Problem:
    """Without the work that the site could not run as it arrives, and with none carried in."""
    hours, solar_kw = problem.slots.hours, 0.0 if problem.solar_kw is None else problem.solar_kw
    other_kw = np.minimum(problem.other_kw, max(problem.grid_limit_kw - problem.least_kw, 0) + solar_kw)
    room_kw = problem.grid_limit_kw - max(float(np.max(other_kw - solar_kw)), 0)

    def alone(pool: PoolProblem) -> PoolProblem:
        fleet, most_kwh = pool.fleet, (room_kw - (problem.least_kw - pool.fleet.least_kw)) * hours
        busy = min(
            fleet.busy_within(most_kwh, 0, fleet.within_fleet(one), hours)
            for one in (0, pool.opening.machines)
        )
        return _cut(pool, np.minimum(busy * pool.requests_per_machine / np.maximum(pool.arrivals, 1e-9), 1.0))

    problem = replace(problem.with_pools(alone), other_kw=other_kw)
    if len(problem.pools) == 1 or math.isinf(room_kw):
        return problem
    # Each busy machine is taken to add all its power, and to have just been started.
    work_kw = sum(
        one.arrivals / one.requests_per_machine * one.fleet.highest_kw(hours) / one.fleet.machines
        for one in problem.pools
    )
    share = np.clip((room_kw - problem.least_kw - problem.one_machine_kw) / np.maximum(work_kw, 1e-9), 0, 1)
    is_over = sum(one.work_kwh for one in problem.pools) / hours + problem.one_machine_kw > room_kw
    return problem.with_pools(lambda pool: _cut(pool, np.where(is_over, share, 1.0)))


def _cut(pool: PoolProblem, share: Floats) -> PoolProblem:
    series = pool.series if share.min() == 1 else pool.series * share[:, None]
    return replace(pool, series=series, opening=Opening(pool.opening.machines))


def is_chosen_in_hours(problem: Problem) -> bool:
    """If solves are slow. Short slots hardly change which offer is best."""
    is_long = problem.slots.count > _MOST_SLOW_SLOTS and problem.slots.minutes < 60
    return is_long and problem.pricing.max_deadline_hours >= 2


def quicker(problem: Problem, *, is_slow: bool) -> Problem:
    return in_hours(problem) if is_slow and is_chosen_in_hours(problem) else problem


def in_hours(problem: Problem) -> Problem:
    """Each hour's mean load and price. A demand window takes in every hour that it touches."""
    slots, per_hour = problem.slots, 60 // problem.slots.minutes
    firsts = np.arange(0, slots.count, per_hour)

    def mean(values: Floats | float) -> Floats:
        sizes = np.diff(firsts, append=slots.count)
        return np.asarray(np.add.reduceat(np.broadcast_to(values, slots.count), firsts) / sizes)

    def touched(window: Mask) -> Mask:
        return np.logical_or.reduceat(window, firsts)

    def summed(pool: PoolProblem) -> PoolProblem:
        due = np.array(pool.opening.due_requests)
        due_by_hour = np.bincount(np.arange(len(due)) // per_hour, due)
        opening = Opening(pool.opening.machines, tuple(due_by_hour.tolist()))
        return replace(pool, slots=hours, series=np.add.reduceat(pool.series, firsts), opening=opening)

    hours, carbon = replace(slots, count=len(firsts), minutes=60), problem.tariff.carbon
    carbon = carbon and replace(carbon, g_per_kwh=mean(carbon.g_per_kwh))
    charges = tuple(on_other_slots(one, mean, touched) for one in problem.tariff.charges)
    coincident = tuple(
        replace(one, shares=np.add.reduceat(one.shares, firsts)) for one in problem.tariff.coincident
    )
    tariff = replace(problem.tariff, slots=hours, charges=charges, coincident=coincident, carbon=carbon)
    return replace(
        problem.with_pools(summed),
        tariff=replace(tariff, price_is_forecast=None),
        cap_kw=None if problem.cap_kw is None else np.minimum.reduceat(problem.cap_kw, firsts),
        other_kw=mean(problem.other_kw),
        solar_kw=None if problem.solar_kw is None else mean(problem.solar_kw),
    )
