"""Saying why a load does not fit the site, and by how much."""

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.errors import InfeasibleError
from upmrd.model.problem import Problem


def most_busy(problem: Problem) -> Floats:
    """The machines that can work in each slot within the fleet and the grid limit, if none is switched."""
    site = problem.site
    room_kw = (site.most_kw - problem.other_kwh / problem.slots.hours) / site.pue
    on_the_floor = (room_kw - site.idle_kw * site.min_machines) / max(site.peak_kw - site.idle_kw, 1e-12)
    return np.clip(np.minimum(room_kw / site.peak_kw, on_the_floor), 0, site.machines)


def shortfall(problem: Problem, overflow: Floats) -> InfeasibleError:
    """`overflow` is the least work left over. The solver may put many slots' share of it in one."""
    if (_least_kw(problem) - problem.battery.discharge_kw > problem.site.most_kw).any():
        return unavoidable_draw(problem)
    site, slots, most = problem.site, problem.slots, most_busy(problem)
    lacking = problem.arrivals / problem.requests_per_machine - most
    if lacking.max() <= 0:  # Then it is work carried in, or the energy of starting machines.
        lacking = overflow
    worst = int(lacking.argmax())
    limit = (
        f"site.machines ({site.machines:,})"
        if site.grid_limit_kw is None or (most[worst] == site.machines and lacking is not overflow)
        else f"site.grid_limit_kw ({site.grid_limit_kw:,g})"
    )
    return InfeasibleError(
        f"no feasible plan: the load does not fit within {limit} at "
        f"{slots.describe(lacking >= 1e-6 * lacking[worst])}. The worst slot is "
        f"{np.ceil(lacking[worst] - 1e-6):,.0f} machines short, at {slots.label(worst)}, and "
        f"{overflow.sum() * problem.requests_per_machine:,.0f} {problem.pricing.unit_name} would be late "
        "in all. Raise that limit, or allow longer deadlines"
    )


def unavoidable_draw(problem: Problem) -> InfeasibleError:
    """The limit is broken even with no work."""
    site, slots = problem.site, problem.slots
    least_kw = _least_kw(problem)
    if (over := least_kw > site.most_kw).any():
        return InfeasibleError(
            f"no feasible plan: other load and the machines that stay on draw up to {least_kw.max():,.0f} kW "
            f"with no work, which is more than site.grid_limit_kw at {slots.describe(over)}. Raise the limit"
        )
    return InfeasibleError(
        f"no feasible plan: the {problem.opening.machines:,.0f} machines that are on at {slots.label(0)} "
        "draw more than site.grid_limit_kw even with no work, whether they stay on or stop. Raise the "
        "limit, or lower site.initial_machines"
    )


def _least_kw(problem: Problem) -> Floats:
    return problem.other_kwh / problem.slots.hours + problem.site.least_kw
