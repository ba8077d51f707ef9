"""Saying why a load does not fit the site, and by how much."""

import math
from collections.abc import Sequence

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.errors import InfeasibleError
from upmrd.model.problem import PoolProblem, Problem
from upmrd.model.site import pool_key


def _most_busy(problem: Problem, pool: PoolProblem) -> Floats:
    """The machines that can work in each slot within the fleet and the grid limit, if none is switched."""
    fleet, others_kwh = pool.fleet, sum(one.work_kwh for one in problem.pools if one is not pool)
    room_kw = (problem.grid_limit_kw - (problem.net_other_kwh + others_kwh) / problem.slots.hours) / fleet.pue
    on_the_floor = (room_kw - fleet.idle_kw * fleet.min_machines) / max(fleet.peak_kw - fleet.idle_kw, 1e-12)
    return np.clip(np.minimum(room_kw / fleet.peak_kw, on_the_floor), 0, fleet.machines)


def shortfall(problem: Problem, overflows: Sequence[Floats]) -> InfeasibleError:
    """`overflows` are each pool's least work left over. The solver may put many slots' share of it in one."""
    if (_least_kw(problem) - problem.battery.discharge_kw > problem.grid_limit_kw).any():
        return unavoidable_draw(problem)
    pool, overflow = max(zip(problem.pools, overflows, strict=True), key=lambda pair: pair[1].sum())
    slots, most, machines = problem.slots, _most_busy(problem, pool), pool.fleet.machines
    lacking = pool.arrivals / pool.requests_per_machine - most
    if lacking.max() <= 0:  # Then it is work carried in, or the energy of starting machines.
        lacking = overflow
    worst = int(lacking.argmax())
    limit = (
        f"{pool_key(pool.name, 'site.machines')} ({machines:,})"
        if math.isinf(problem.grid_limit_kw) or (most[worst] == machines and lacking is not overflow)
        else f"site.grid_limit_kw ({problem.grid_limit_kw:,g})"
    )
    return InfeasibleError(
        f"no feasible plan: the load does not fit within {limit} at "
        f"{slots.describe(lacking >= 1e-6 * lacking[worst])}. The worst slot is "
        f"{np.ceil(lacking[worst] - 1e-6):,.0f} machines short, at {slots.label(worst)}, and "
        f"{overflow.sum() * pool.requests_per_machine:,.0f} {pool.pricing.unit_name} would be late "
        "in all. Raise that limit, or allow longer deadlines"
    )


def unavoidable_draw(problem: Problem) -> InfeasibleError:
    """The limit is broken even with no work."""
    slots, least_kw = problem.slots, _least_kw(problem)
    if (over := least_kw > problem.grid_limit_kw).any():
        return InfeasibleError(
            f"no feasible plan: other load and the machines that stay on draw up to {least_kw.max():,.0f} kW "
            f"with no work, which is more than site.grid_limit_kw at {slots.describe(over)}. Raise the limit"
        )
    machines = sum(one.opening.machines for one in problem.pools)
    return InfeasibleError(
        f"no feasible plan: the {machines:,.0f} machines that are on at {slots.label(0)} "
        "draw more than site.grid_limit_kw even with no work, whether they stay on or stop. Raise the "
        f"limit, or lower {pool_key(problem.pools[0].name, 'site.initial_machines')}"
    )


def _least_kw(problem: Problem) -> Floats:
    return problem.net_other_kwh / problem.slots.hours + problem.least_kw
