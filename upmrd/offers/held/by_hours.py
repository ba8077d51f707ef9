"""Held work in short slots. An exact solve takes minutes, so what is held is chosen by the hour.

In tests this keeps over 97% of the exact saving.
"""

from dataclasses import dataclass, replace

import numpy as np

from upmrd.model.arrays import Floats, Ints, padded
from upmrd.model.problem import PoolProblem
from upmrd.offers.cycle import CycleProgramme, Deadlines
from upmrd.offers.hourly import daily_levels_kwh
from upmrd.optimise.exact import is_slow
from upmrd.optimise.horizon import Optimum
from upmrd.tariffs.costs import peak_kw_of


@dataclass(frozen=True, eq=False, kw_only=True)
class _Allowed(Deadlines):
    """Only the `requests` may wait, and for nothing. They are by pool, slot and deadline."""

    requests: dict[str, Floats]

    def by_deadline(self, pool: PoolProblem, tenants: slice) -> tuple[Ints, Floats]:
        deadlines, allowed = np.unique(self.slots[tenants]), self.requests[pool.name]
        rest = np.maximum(pool.arrivals - allowed.sum(axis=1), 0)
        return np.append(0, deadlines[deadlines > 0]), np.column_stack([rest, allowed])


def held_by_the_hour(
    programme: CycleProgramme, hourly: CycleProgramme, granted: Deadlines, unheld_kwh: Floats
) -> Optimum | None:
    """A slot may hold its hour's share, and what would take it past a peak."""
    problem, per_hour = programme.problem, 60 // programme.problem.slots.minutes
    in_hours = replace(granted, slots=granted.slots // per_hour)
    hour = np.arange(problem.slots.count) // per_hour
    if not in_hours.slots.any() or not (rough := hourly.solve(in_hours)).feasible:
        return None
    over_kwh, allowed, reward = _over_kwh(programme, hourly, rough, hour, unheld_kwh), {}, 0.0
    for (pool, tenants), coarse, own in zip(
        problem.by_pool(), hourly.problem.pools, rough.solution.pools, strict=True
    ):
        deadlines, requests = granted.by_deadline(pool, tenants)
        hours, arrived = in_hours.by_deadline(coarse, tenants)
        shares = np.zeros_like(arrived)
        if own.held is not None:
            shares[:, hours > 0] = own.held * coarse.requests_per_machine
        shares = np.clip(shares / np.maximum(arrived, 1e-300), 0, 1)
        held = requests * shares[hour][:, np.searchsorted(hours, deadlines // per_hour)]
        request_kwh = pool.fleet.pause_share * pool.fleet.request_kwh or np.inf
        for column in np.flatnonzero(deadlines)[::-1]:
            more = np.minimum(over_kwh / request_kwh, requests[:, column] - held[:, column])
            held[:, column] += more
            over_kwh = over_kwh - more * pool.fleet.pause_share * pool.fleet.request_kwh
        allowed[pool.name] = held[:, deadlines > 0]
        if (rewards := granted.reward_by_deadline(tenants)) is not None:
            reward += float(held.sum(axis=0) @ rewards) / pool.requests_per_card_unit
    level_kwh = daily_levels_kwh(rough, problem.slots) if is_slow(problem.battery, problem.slots) else np.nan
    found = programme.solve(_Allowed(granted.slots, requests=allowed), level_kwh=level_kwh)
    pools = tuple(
        replace(own, held=held / pool.requests_per_machine if (held := allowed[pool.name]).size else None)
        for pool, own in zip(problem.pools, found.solution.pools, strict=True)
    )
    solution = replace(found.solution, pools=pools)
    return replace(found, solution=solution, cost=found.cost + reward, bound=rough.bound)


def _over_kwh(
    programme: CycleProgramme, hourly: CycleProgramme, rough: Optimum, hour: Ints, unheld: Floats
) -> Floats:
    """By slot: how far a load that varies within the hour would pass the hours' peaks, a cap or the limit."""
    problem, hours, grid_kw = programme.problem, hourly.problem.slots, rough.solution.grid_kwh
    level_kw = np.minimum(problem.grid_limit_kw, np.inf if problem.cap_kw is None else problem.cap_kw)
    for peak in hourly.costs.peaks:
        peak_kw = max(peak_kw_of(peak, grid_kw, hours), min(one.above_kw for one in peak.hinges))
        level_kw = np.minimum(level_kw, np.where(peak.window[hour], peak_kw, np.inf))
    within_kwh = unheld - (np.bincount(hour, unheld) / np.bincount(hour))[hour]
    over_kwh = np.maximum(within_kwh + (grid_kw[hour] - level_kw) * problem.slots.hours, 0)
    # Starting machines draws power too, so a step in the load is climbed over two slots.
    return np.asarray(np.maximum(over_kwh, padded(over_kwh, 1, len(hour))))
