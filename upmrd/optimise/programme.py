"""The one linear programme: the site's physics, and what running it costs.

Its shape is stated once, in Pyomo, and the solver is given the numbers. `exact.py` solves it for a cycle's
plan, and `lookahead.py` for a slot's decision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConstraintList, NonNegativeReals, VarList

from upmrd import tuning
from upmrd.model.arrays import Floats
from upmrd.model.power_cost import PowerCost, export_per_kwh, price_per_kwh
from upmrd.optimise.highs import Solver
from upmrd.optimise.horizon import Horizon, PoolSolution, Solution
from upmrd.optimise.operation import Equipment, Steps, operation_model

# Devex pricing, and scaling by the largest value. HiGHS keeps its first scaling, and the default depends on
# the first slot's costs, so a restart would change it. Presolve would only serve the first solve.
SIMPLEX: dict[str, float | str] = {
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": 1,
    "simplex_scale_strategy": 4,
}


@dataclass(frozen=True)
class Meter:
    """The shape of a cost with a level: the `intervals` of `width` steps that it may cover."""

    intervals: Sequence[int]
    width: int
    hinge_count: int


class _Excess:
    """The power that some paths draw above a cost's level: in each interval, or at its highest."""

    def __init__(self, site: Any, steps: Steps, meter: Meter, paths: range, chance: float) -> None:
        self._meter, self._paths, self._chance = meter, paths, chance
        count, width = len(steps.widths), meter.width
        # A last interval that is cut short is metered over the last steps.
        stops = [min((one + 1) * width, count) for one in meter.intervals]
        runs = [
            range(path * count + max(one - width, 0), path * count + one) for path in paths for one in stops
        ]
        self._hours = np.array([width * steps.hours(run[0]) for run in runs])
        self.variables = {n: site.excess.add() for n in range(meter.hinge_count or len(runs))}
        peak_kw = site.peak_kw.add() if meter.hinge_count else None
        allowed = (
            self.variables.values() if peak_kw is None else (one * peak_kw for one in self._hours.tolist())
        )
        drawn = [sum(site.grid_kwh[t] for t in run) for run in runs]
        if hasattr(site, "export_kwh") and peak_kw is None and width == 1:
            # A cap less the room for solar to fall short can be negative, and is then kept by exporting.
            drawn = [one - site.export_kwh[run[0]] for one, run in zip(drawn, runs, strict=True)]
        rows = (one - kwh <= 0 for one, kwh in zip(drawn, allowed, strict=True))
        self._metered = dict(enumerate(map(site.tariff.add, rows)))
        self._above = {n: site.tariff.add(peak_kw - self.variables[n] <= 0) for n in range(meter.hinge_count)}

    def price(self, solver: Solver, cost: PowerCost, horizon: Horizon, weights: Floats) -> None:
        assert cost.level_kw is not None
        meter, firsts = self._meter, horizon.firsts
        level_kw = cost.level_kw[: horizon.slots.count]
        lowest_kw = np.minimum.reduceat(level_kw, firsts[firsts < len(level_kw)][:: meter.width])
        levels = np.tile(lowest_kw[np.asarray(meter.intervals, dtype=np.int64)], len(self._paths))
        solver.set_limits(self._metered, -np.inf, levels * self._hours)
        if cost.hinges:
            solver.set_limits(self._above, -np.inf, [hinge.above_kw for hinge in cost.hinges])
            solver.set_costs(self.variables, [self._chance * hinge.per_kw for hinge in cost.hinges])
        else:
            solver.set_costs(self.variables, np.repeat(weights, len(meter.intervals)) * cost.per_kwh)


def metered(costs: Sequence[PowerCost]) -> list[PowerCost]:
    """The costs that need a `Meter`. The others are prices on all energy, or levels that cannot be passed."""
    return [one for one in costs if one.level_kw is not None and one.per_kwh < np.inf]


class Programme:
    """All paths share their first slot. There is one of the `meters` for each cost that is `metered`."""

    def __init__(
        self, equipment: Equipment, steps: Steps, meters: Sequence[Meter], **options: float | str
    ) -> None:
        self.steps, self._equipment = steps, equipment
        self.model = model = operation_model(equipment, steps)
        self.pools, self.site = list(model.pools.values()), (site := model.site)
        site.excess, site.peak_kw = VarList(domain=NonNegativeReals), VarList(domain=NonNegativeReals)
        site.tariff = ConstraintList()
        self.excesses = [
            [_Excess(site, steps, meter, *outcome) for outcome in _outcomes(meter, steps.paths)]
            for meter in meters
        ]
        site.one_first_slot = ConstraintList()
        ordered = [variable for pool in self.pools for variable in (pool.work, pool.machines)]
        if equipment.battery.capacity_kwh:
            ordered += [site.charge_kwh, site.discharge_kwh]
        for variable in ordered:
            for path in range(1, steps.paths):
                site.one_first_slot.add(variable[path * len(steps.widths)] - variable[0] == 0)
        self.solver = Solver(model, **options)
        self._is_first = (np.arange(len(site.steps)) % len(steps.widths) == 0).astype(float)

    def set_site(self, horizon: Horizon, weights: Floats) -> None:
        """The opening state, the other load and the costs. `weights` are the paths' chances."""
        site, solver, battery, count = self.site, self.solver, horizon.battery, horizon.slots.count
        each, paths = np.ones(len(horizon.widths)), self.steps.paths
        costs = [(site.grid_kwh, horizon.mean_by_step(price_per_kwh(horizon.costs, count)))]
        for pool, start in zip(self.pools, horizon.pools, strict=True):
            solver.set_sides(pool.switching, self._is_first * start.machines)
            costs += [
                (pool.starts, start.fleet.start_cost * each),
                (pool.stops, start.fleet.stop_cost * each),
                (pool.backlog, np.append(0 * each[1:], start.carry_price)),
            ]
        if battery.capacity_kwh:
            solver.set_sides(site.storage, self._is_first * horizon.stored_kwh)
            # A reserve that an outage has used is not drawn on further, and need not be made good at once.
            least_kwh = min(battery.reserve_kwh, horizon.stored_kwh)
            solver.set_bounds(site.level_kwh, least_kwh, battery.capacity_kwh)
            costs.append((site.discharge_kwh, battery.wear_per_kwh * each))
        other_kw = horizon.mean_by_step(horizon.other_kw)
        other_kwh = np.tile(other_kw * horizon.widths * horizon.slots.hours, paths)
        solver.set_sides(site.energy, -other_kwh)
        if self._equipment.exports:
            solver.set_bounds(site.export_kwh, 0, np.maximum(-other_kwh, 0))
            costs.append((site.export_kwh, -horizon.mean_by_step(export_per_kwh(horizon.costs, count))))
        for variable, by_step in costs:
            solver.set_costs(variable, weights[:, None] * by_step)
        for cost, excesses in zip(metered(horizon.costs), self.excesses, strict=True):
            for excess in excesses:
                excess.price(solver, cost, horizon, weights)

    def limit_power(self, horizon: Horizon, margin_kw: float = 0.0) -> None:
        """Keep that far below the levels that cannot be passed."""
        hard = [one.level_kw for one in horizon.costs if one.level_kw is not None and one.per_kwh == np.inf]
        limit_kw = np.min([np.full(horizon.slots.count, np.inf), *hard], axis=0) - margin_kw
        by_step = np.minimum.reduceat(np.maximum(limit_kw, 0), horizon.firsts)
        most_kwh = by_step * horizon.widths * horizon.slots.hours
        self.solver.set_bounds(self.site.grid_kwh, 0, np.tile(most_kwh, self.steps.paths))

    def set_work(
        self, horizon: Horizon, number: int, inflow: Floats, urgent: Floats, most_waiting: Floats
    ) -> None:
        """Of one pool, by path and step: the work that arrives, the least to run, and the most to leave."""
        pool, solver, widths = self.pools[number], self.solver, horizon.widths
        solver.set_sides(pool.arrivals, inflow.ravel() + self._is_first * horizon.pools[number].due.sum())
        if horizon.closing_slot is not None:
            closing = np.searchsorted(widths.cumsum() - 1, horizon.closing_slot, "right") - 1
            most_waiting = most_waiting * (np.arange(len(widths)) != closing)
        solver.set_bounds(pool.backlog, 0, most_waiting)
        solver.set_bounds(pool.work, urgent, np.inf)

    def solution(self, held: Sequence[Floats | None]) -> Solution:
        def amounts(pool: Any, own_held: Floats | None) -> PoolSolution:
            variables = pool.work, pool.backlog, pool.overflow, pool.machines
            work, backlog, overflow, machines = (np.maximum(self.solver.values(one), 0) for one in variables)
            return PoolSolution(work, backlog, overflow, machines, own_held)

        def values(name: str) -> Floats:
            if not hasattr(self.site, name):  # Without a battery, or without solar.
                return np.zeros(len(self._is_first))
            return self.solver.values(getattr(self.site, name))

        return Solution(
            tuple(map(amounts, self.pools, held)),
            values("charge_kwh") - values("discharge_kwh"),
            values("level_kwh"),
            values("grid_kwh") - values("export_kwh"),
        )


def _outcomes(meter: Meter, paths: int) -> list[tuple[range, float]]:
    """The ordinary paths share a peak, so the most cautious sets it. The last, a stress, has its own."""
    if paths == 1 or not meter.hinge_count:
        return [(range(paths), 1.0)]
    if len(meter.intervals) == 1:  # The first slot, which all paths share.
        return [(range(1), 1.0)]
    return [(range(paths - 1), 1.0), (range(paths - 1, paths), tuning.STRESS_CHANCE)]
