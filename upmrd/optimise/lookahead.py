"""The controller's linear programme: one first slot, followed by several possible futures."""

import threading
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from pyomo.core import Constraint, ConstraintList, NonNegativeReals, Var

from upmrd.control.problem import ControlProblem
from upmrd.control.scenarios import STRESS_CHANCE
from upmrd.model.arrays import Floats, row_sums
from upmrd.model.site import Battery, Site
from upmrd.optimise.deadlines import carried_waiting, step_limits
from upmrd.optimise.highs import Solver, SolverError
from upmrd.optimise.objective import add_peaks, allow_cap_breach, limit_power, running_costs
from upmrd.optimise.operation import Steps, operation_model, start_of_search
from upmrd.optimise.warm_start import WarmStart
from upmrd.tariffs.costs import Hinge

# Late work is worse than breaking a power cap, which is worse than any bill.
_PRIORITY_STEP = 30.0
# Ties go to serving work early and keeping the battery full. As a share of the work's or the energy's price.
_HOLDING_COST = 2e-3
_RESERVE_VALUE = 1e-3
_HARM_FACTOR = 2.0


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The best way found to run the site: a row for each path and a column for each step."""

    work: Floats
    urgent: Floats
    backlog: Floats
    overflow: Floats
    machines: Floats
    battery_kwh: Floats
    level_kwh: Floats
    grid_kwh: Floats
    held: float
    """Of the first slot's new work, where only held work is paid."""


class Lookahead:
    """Only `start` carries over from earlier slots, so a restart changes no decision."""

    def __init__(
        self, problem: ControlProblem, weights: Floats, seconds: float, start: WarmStart | None
    ) -> None:
        self._problem, self._weights, self._seconds = problem, weights, seconds
        hinge_counts = tuple(len(window.hinges) for window in problem.peaks)
        steps = Steps(tuple(problem.widths.tolist()), problem.slot.hours, len(weights))
        self._capped = bool(np.isfinite(problem.cap_kw).any())
        self._paid = (problem.deadlines > 0) & (problem.held_cost is not None)
        shape = steps, hinge_counts, self._capped, tuple(problem.deadlines[self._paid].tolist())
        self._model = _model(threading.get_ident(), problem.site, problem.battery, *shape)
        self._solver = self._model.solver
        self._solver.start_from(
            start.basis if start and start.shape == self._model.shape else self._model.first_basis
        )
        self._hours: Floats = (problem.widths * problem.slot.hours).astype(float)
        self._set_opening()
        self._set_costs()
        self._set_peaks()

    def solve(self, arrivals: Floats, least_work: float) -> Trajectory:
        """`arrivals` is by path, slot and deadline. All paths share the first slot, and its `least_work`."""
        problem, model, solver = self._problem, self._model, self._solver
        ends = problem.widths.cumsum() - 1
        inflow = np.add.reduceat(row_sums(arrivals), ends - problem.widths + 1, axis=1)
        waiting, growth = step_limits(problem.deadlines, arrivals, problem.widths)
        carried = carried_waiting(problem.due, arrivals.shape[1])[ends]
        most_waiting, urgent = waiting + carried, np.maximum(inflow - growth, 0)
        if problem.closing_slot is not None:
            most_waiting[:, np.searchsorted(ends, problem.closing_slot, "right") - 1] = 0
        # A model that overstates the site makes other load negative, but cannot take the meter below zero.
        own_kw = problem.site.steady_kw(np.minimum(inflow / problem.widths, problem.site.machines))
        other_kwh = np.maximum(problem.other_load_kw, -own_kw) * self._hours
        solver.set_sides(model.energy, -other_kwh)
        inflow[:, 0] += problem.due.sum()
        urgent[:, 0] = np.maximum(inflow[:, 0] - most_waiting[:, 0], least_work)
        if self._paid.any():
            self._set_holding(arrivals, carried)
        solver.set_sides(model.arrivals, inflow)
        solver.set_bounds(model.backlog, 0, most_waiting)
        solver.set_bounds(model.work, urgent, np.inf)
        if not solver.solve(self._seconds):
            raise SolverError("the controller's programme has no solution")

        def values(name: str) -> Floats:
            if not hasattr(model, name):  # Without a battery.
                return np.zeros(inflow.shape)
            return np.asarray(solver.values(getattr(model, name)).reshape(inflow.shape))

        flow_kwh = values("charge_kwh") - values("discharge_kwh")
        named = ("work", "backlog", "overflow", "machines", "level_kwh", "grid_kwh")
        held = solver.values(model.held).reshape(inflow.size, -1)[0].sum() if self._paid.any() else 0.0
        return Trajectory(
            urgent=urgent, battery_kwh=flow_kwh, held=held, **{name: values(name) for name in named}
        )

    def warm_start(self) -> WarmStart:
        return WarmStart(self._model.shape, self._solver.last_basis)

    def _set_holding(self, arrivals: Floats, carried: Floats) -> None:
        problem, model, solver = self._problem, self._model, self._solver
        by_step = np.add.reduceat(arrivals[..., self._paid], problem.widths.cumsum() - problem.widths, axis=1)
        solver.set_bounds(model.held, 0, by_step)
        solver.set_costs(model.held, np.repeat(self._weights * (problem.held_cost or 0.0), by_step[0].size))
        solver.set_limits(model.held_in_time, -np.inf, self._on_every_path(carried))
        solver.set_limits(model.held_to_grow, -np.inf, model.is_first * problem.due.sum())

    def _on_every_path(self, by_step: Floats) -> Floats:
        return np.concatenate([by_step] * len(self._weights))

    def _set_opening(self) -> None:
        problem, model = self._problem, self._model
        self._solver.set_sides(model.switching, model.is_first * problem.machines)
        if problem.battery.capacity_kwh:
            self._solver.set_sides(model.storage, model.is_first * problem.battery_kwh)

    def _set_costs(self) -> None:
        problem, model, site, battery = self._problem, self._model, self._problem.site, self._problem.battery
        prices, last = problem.price_per_kwh, np.arange(len(problem.widths)) == len(problem.widths) - 1
        mean_price = float(prices @ self._hours / self._hours.sum())
        price_size = max(float(np.abs(prices).mean()), 1e-4)
        work_kwh = site.busy_kwh(problem.slot.hours)
        costs = running_costs(
            site, battery, prices + problem.coincident_per_kwh, problem.extra_work_kwh * mean_price
        )
        costs["backlog"] += work_kwh * _HOLDING_COST * price_size * self._hours
        if battery.capacity_kwh:
            refill_price = mean_price / battery.one_way_efficiency
            costs["level_kwh"] = (
                -last.astype(float) * refill_price - _RESERVE_VALUE * price_size * self._hours
            )
        for name, by_step in costs.items():
            self._solver.set_costs(getattr(model, name), self._weights[:, None] * by_step)
        dearest_kwh = (
            sum(hinge.per_kw for window in problem.peaks for hinge in window.hinges) / problem.slot.hours
            + 2 * float(np.abs(prices).max() + problem.coincident_per_kwh.max())
            + (site.start_cost + site.stop_cost) / work_kwh
            + battery.wear_per_kwh
            + price_size
        )
        urgency = np.repeat(np.maximum(self._weights, 0.1), len(prices)) * _PRIORITY_STEP * dearest_kwh
        self._solver.set_costs(
            model.overflow, urgency * _PRIORITY_STEP * (work_kwh + site.pue * site.start_kwh)
        )
        hours, cap_kw = (
            self._on_every_path(self._hours),
            self._on_every_path(problem.cap_kw - problem.headroom_kw),
        )
        # There must be an answer even where other load alone breaks the limit.
        least_kw = problem.other_load_kw + site.least_kw
        limit_kw = self._on_every_path(np.maximum(site.most_kw - problem.headroom_kw, least_kw))
        limit_power(self._solver, model, hours, limit_kw, cap_kw, urgency if self._capped else None)

    def _set_peaks(self) -> None:
        problem = self._problem
        pairs = product(problem.peaks, _outcomes(len(self._weights)))
        # A peak that the paths expect may never come, so it excuses none in the first slot.
        for peak, window in zip(self._model.harm, problem.peaks, strict=True):
            counts = window.steps[0] and np.isfinite(window.harmless_kw)
            spare_kwh = np.array([0.0 if counts else -np.inf])
            peak.reprice(self._solver, [window.harm], _HARM_FACTOR, spare_kwh)
        for peak, (window, (paths, chance)) in zip(self._model.demand, pairs, strict=True):
            spare_kwh = np.where(window.steps, problem.headroom_kw * self._hours, -np.inf)
            peak.reprice(self._solver, window.hinges, chance, np.concatenate([spare_kwh] * len(paths)))


def _outcomes(paths: int) -> list[tuple[range, float]]:
    """The ordinary paths share their peaks, so the most cautious sets them. The stress path has its own."""
    if paths == 1:
        return [(range(1), 1.0)]
    return [(range(paths - 1), 1.0), (range(paths - 1, paths), STRESS_CHANCE)]


@lru_cache(maxsize=6)
def _model(
    thread: int,
    site: Site,
    battery: Battery,
    steps: Steps,
    hinge_counts: tuple[int, ...],
    capped: bool,
    paid_deadlines: tuple[int, ...],
) -> Any:
    """Only the shape is stated here, so that the model is built once and given each slot's numbers.

    Each thread has its own, as Dask runs several backtests in one process.
    """
    model = operation_model(site, battery, steps)
    count = len(steps.widths)
    intervals = [
        [(range(t, t + 1), steps.hours(t)) for t in range(paths.start * count, paths.stop * count)]
        for paths, _ in _outcomes(steps.paths)
    ]
    first_slot = [(intervals[0][:1], [Hinge(0.0, 0.0)])] * len(hinge_counts)
    windows = [(one, [Hinge(0.0, 0.0)] * hinges) for hinges in hinge_counts for one in intervals]
    peaks = add_peaks(model, first_slot + windows)
    model.harm, model.demand = peaks[: len(first_slot)], peaks[len(first_slot) :]
    if capped:
        allow_cap_breach(model)
    model.one_first_slot = ConstraintList()
    for name in ("work", "machines", *(("charge_kwh", "discharge_kwh") if battery.capacity_kwh else ())):
        variable = getattr(model, name)
        for path in range(1, steps.paths):
            model.one_first_slot.add(variable[path * count] - variable[0] == 0)
    if paid_deadlines:
        _hold_work(model, steps, paid_deadlines)
    # HiGHS keeps its first scaling. The default depends on that slot's costs, so a restart would change it.
    model.solver = Solver(
        model, presolve="off", simplex_dual_edge_weight_strategy=1, simplex_scale_strategy=4
    )
    model.solver.set_bounds(model.overflow, 0, np.inf)
    model.is_first = (np.arange(steps.paths * count) % count == 0).astype(float)
    counts = model.nvariables(), model.nconstraints()
    model.shape = repr((counts, site, battery, steps, hinge_counts, capped, paid_deadlines))
    model.first_basis = start_of_search(model, model.solver)
    return model


def _hold_work(model: Any, steps: Steps, deadlines: tuple[int, ...]) -> None:
    """Only held work joins the backlog. Within a step it is taken to be held evenly."""
    count, widths, items = len(steps.widths), np.array(steps.widths), range(len(deadlines))
    ends = widths.cumsum()
    model.held = Var(model.steps, items, domain=NonNegativeReals)

    def still_waiting(m: Any, t: int, since: int) -> Any:
        """The most of what was held from step `since` to step t that is not yet due."""
        step, earlier = t % count, np.arange(since % count, t % count + 1)
        shares = np.clip((ends[earlier, None] + deadlines - ends[step]) / widths[earlier, None], 0, 1)
        return sum(
            float(shares[k, item]) * m.held[since + int(k), int(item)] for k, item in np.argwhere(shares)
        )

    model.held_in_time = Constraint(
        model.steps, rule=lambda m, t: m.backlog[t] - still_waiting(m, t, t - t % count) <= 0
    )
    model.held_to_grow = Constraint(
        model.steps, rule=lambda m, t: steps.change(m.backlog, t) - still_waiting(m, t, t) <= 0
    )
    for path, item in product(range(1, steps.paths), items):
        model.one_first_slot.add(model.held[path * count, item] - model.held[0, item] == 0)
