"""Smaller versions of a problem: the part of its load that fits the site, and the cycle in hours."""

from dataclasses import replace

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.problem import Problem
from upmrd.model.tariff import Charge, DemandCharge, EnergyCharge, TieredEnergyCharge

_MOST_SLOW_SLOTS = 1_000


def what_fits(problem: Problem) -> Problem:
    """Without the work that the site could not run as it arrives, and with none carried in."""
    site, hours = problem.site, problem.slots.hours
    other_kw = np.clip(problem.other_kw, None, max(site.most_kw - site.least_kw, 0))
    most_kwh, befores = (site.most_kw - max(np.max(other_kw), 0)) * hours, (0, problem.opening.machines)
    busy = min(site.busy_within(most_kwh, 0, site.within_fleet(before), hours) for before in befores)
    share = np.minimum(busy * problem.requests_per_machine / np.maximum(problem.arrivals, 1e-9), 1.0)
    series = problem.series if share.min() == 1 else problem.series * share[:, None]
    return replace(
        problem, series=series, opening=replace(problem.opening, due_requests=()), other_kw=other_kw
    )


def quicker(problem: Problem, *, is_slow: bool) -> Problem:
    """Short slots hardly change which offer is best, so where solves are slow it is chosen in hours."""
    is_long = problem.slots.count > _MOST_SLOW_SLOTS and problem.slots.minutes < 60
    return in_hours(problem) if is_slow and is_long and problem.pricing.max_deadline_hours >= 2 else problem


def in_hours(problem: Problem) -> Problem:
    """Each hour's mean load and price. A demand window takes in every hour that it touches."""
    slots, per_hour = problem.slots, 60 // problem.slots.minutes
    firsts = np.arange(0, slots.count, per_hour)

    def mean(values: Floats | float) -> Floats:
        sizes = np.diff(firsts, append=slots.count)
        return np.asarray(np.add.reduceat(np.broadcast_to(values, slots.count), firsts) / sizes)

    def hourly(charge: Charge) -> Charge:
        if isinstance(charge, EnergyCharge):
            return EnergyCharge(charge.name, mean(charge.per_kwh))
        if isinstance(charge, DemandCharge | TieredEnergyCharge) and charge.window is not None:
            return replace(charge, window=np.logical_or.reduceat(charge.window, firsts))
        return charge

    hours, due = replace(slots, count=len(firsts), minutes=60), np.array(problem.opening.due_requests)
    charges = tuple(map(hourly, problem.tariff.charges))
    coincident = tuple(
        replace(one, shares=np.add.reduceat(one.shares, firsts)) for one in problem.tariff.coincident
    )
    due_by_hour = np.bincount(np.arange(len(due)) // per_hour, due)
    return replace(
        problem,
        tariff=replace(
            problem.tariff, slots=hours, charges=charges, price_is_forecast=None, coincident=coincident
        ),
        series=np.add.reduceat(problem.series, firsts),
        opening=replace(problem.opening, due_requests=tuple(due_by_hour.tolist())),
        other_kw=mean(problem.other_kw),
    )
