"""What the cycle's programme and the controller's both pay for: running, carried work, peaks and caps.

The first states its costs once, as an expression. The second keeps its model and is given each slot's.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, ConstraintList, NonNegativeReals, Var, VarList

from upmrd.model.arrays import Floats
from upmrd.model.site import Battery, Site
from upmrd.optimise.highs import Solver
from upmrd.tariffs.costs import Hinge

Interval = tuple[range, float]
"""The steps over which a meter averages, and their length in hours."""


def running_costs(site: Site, battery: Battery, per_kwh: Floats, carry_price: float) -> dict[str, Floats]:
    """By variable of `operation_model`, the cost of one unit in each step.

    Each machine-slot of work left waiting at the end costs `carry_price`.
    """
    each, carried = np.ones(len(per_kwh)), np.zeros(len(per_kwh))
    carried[-1] = carry_price
    costs = {"starts": site.start_cost * each, "stops": site.stop_cost * each, "backlog": carried}
    if battery.capacity_kwh:
        costs["discharge_kwh"] = battery.wear_per_kwh * each
    return costs | {"grid_kwh": per_kwh}


class Peak:
    """The highest power over some intervals, and how far it is above each hinge. See `add_peaks`."""

    def __init__(
        self, model: Any, peak_kw: Any, intervals: Iterable[Interval], hinges: Sequence[Hinge]
    ) -> None:
        self._hinges = hinges
        metered = (sum(model.grid_kwh[t] for t in steps) - hours * peak_kw <= 0 for steps, hours in intervals)
        self._metered = dict(enumerate(map(model.tariff.add, metered)))
        self._excess_kw = {number: model.excess_kw.add() for number in range(len(hinges))}
        self._above = {
            number: model.tariff.add(peak_kw - self._excess_kw[number] <= hinge.above_kw)
            for number, hinge in enumerate(hinges)
        }

    def costs(self) -> list[Any]:
        """Each hinge's, as an expression."""
        return [hinge.per_kw * self._excess_kw[number] for number, hinge in enumerate(self._hinges)]

    def reprice(self, solver: Solver, hinges: Sequence[Hinge], chance: float, spare_kwh: Floats) -> None:
        """`spare_kwh` is kept free in each interval: minus infinity if it does not count."""
        solver.set_limits(self._metered, -np.inf, -spare_kwh)
        solver.set_limits(self._above, -np.inf, [hinge.above_kw for hinge in hinges])
        solver.set_costs(self._excess_kw, [chance * hinge.per_kw for hinge in hinges])


def add_peaks(model: Any, windows: Sequence[tuple[Iterable[Interval], Sequence[Hinge]]]) -> list[Peak]:
    """One for each demand window, given as its intervals and the hinges that price it."""
    model.excess_kw = VarList(domain=NonNegativeReals)
    model.peak_kw = Var(range(len(windows)), domain=NonNegativeReals)
    model.tariff = ConstraintList()
    return [Peak(model, model.peak_kw[number], *window) for number, window in enumerate(windows)]


def allow_cap_breach(model: Any) -> None:
    """For a programme that must have an answer even where a cap cannot be met."""
    model.over_cap_kwh = Var(model.steps, domain=NonNegativeReals)
    model.cap = Constraint(model.steps, rule=lambda m, t: m.grid_kwh[t] - m.over_cap_kwh[t] <= 0)


def limit_power(
    solver: Solver,
    model: Any,
    hours: Floats | float,
    limit_kw: Floats | float,
    cap_kw: Floats | float,
    breach_per_kwh: Floats | None = None,
) -> None:
    """Keep within the grid connection's limit and the caps.

    A cap binds outright unless it has a `breach_per_kwh`, which needs `allow_cap_breach`.
    """
    if breach_per_kwh is None:
        limit_kw = np.minimum(limit_kw, cap_kw)
    else:
        solver.set_limits(model.cap, -np.inf, cap_kw * hours)
        solver.set_costs(model.over_cap_kwh, breach_per_kwh)
    solver.set_bounds(model.grid_kwh, 0, np.maximum(limit_kw, 0.0) * hours)
