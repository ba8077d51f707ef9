"""The controller's linear programme: one first slot, followed by several possible futures."""

import threading
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from pyomo.core import ConstraintList

from upmrd.control.peaks import DemandWindow
from upmrd.control.scenarios import STRESS_CHANCE
from upmrd.model.arrays import Floats, Ints
from upmrd.model.site import Battery, Site
from upmrd.model.slots import Slots
from upmrd.planning.costs import Hinge
from upmrd.planning.deadlines import BacklogLimits
from upmrd.planning.highs import Solver, SolverError
from upmrd.planning.objective import add_peaks, allow_cap_breach, limit_power, running_costs
from upmrd.planning.operation import Steps, operation_model

# Late work is worse than breaking a power cap, which is worse than any bill.
_PRIORITY_STEP = 30.0
# Ties go to serving work early and keeping the battery full. As a share of the work's or the energy's price.
_HOLDING_COST = 2e-3
_RESERVE_VALUE = 1e-3


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """What is known of the site and the tariff. Work is in machine-slots, and arrays are by step."""

    site: Site
    battery: Battery
    slot: Slots
    widths: Ints
    machines: float
    battery_kwh: float
    due: Floats
    price_per_kwh: Floats
    peaks: tuple[DemandWindow, ...]
    cap_kw: Floats
    other_load_kw: Floats
    headroom_kw: float
    """Kept below peaks and limits for other load's surprises, or each would raise the peak for the next."""
    closing_slot: int | None
    """The slot by whose end nothing may be left waiting."""
    lately_busy: float
    """The most machines that had work in the last slot, or in a lull that is worth idling through."""
    extra_work_kwh: float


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


class Lookahead:
    """The first solve starts cold, so that a restarted daemon decides exactly as one that kept running."""

    def __init__(self, problem: ControlProblem, weights: Floats, seconds: float) -> None:
        self._problem, self._weights, self._seconds = problem, weights, seconds
        hinge_counts = tuple(len(window.hinges) for window in problem.peaks)
        steps = Steps(tuple(problem.widths.tolist()), problem.slot.hours, len(weights))
        self._capped = bool(np.isfinite(problem.cap_kw).any())
        self._model = _model(
            threading.get_ident(), problem.site, problem.battery, steps, hinge_counts, self._capped
        )
        self._solver = self._model.solver
        self._solver.forget_basis()
        self._hours: Floats = (problem.widths * problem.slot.hours).astype(float)
        self._set_opening()
        self._set_costs()
        self._set_peaks()

    def solve(self, deadlines: Ints, arrivals: Floats) -> Trajectory:
        """`arrivals` is by path, slot and deadline. The first slot must be the same on every path."""
        problem, model, solver = self._problem, self._model, self._solver
        ends = problem.widths.cumsum() - 1
        inflow = np.add.reduceat(arrivals.sum(axis=2), ends - problem.widths + 1, axis=1)
        most_waiting, urgent = np.zeros_like(inflow), np.zeros_like(inflow)
        for path, path_arrivals in enumerate(arrivals):
            limits = BacklogLimits(deadlines, path_arrivals, problem.due)
            most_waiting[path] = limits.most_waiting[ends]
            urgent[path] = np.maximum(inflow[path] - limits.allowed_growth(problem.widths, ends), 0)
        if problem.closing_slot is not None:
            most_waiting[:, np.searchsorted(ends, problem.closing_slot, "right") - 1] = 0
        # A model that overstates the site makes other load negative, but cannot take the meter below zero.
        own_kw = problem.site.steady_kw(np.minimum(inflow / problem.widths, problem.site.machines))
        other_kwh = np.maximum(problem.other_load_kw, -own_kw) * self._hours
        solver.set_limits(model.energy, -other_kwh, -other_kwh)
        inflow[:, 0] += problem.due.sum()
        urgent[:, 0] = inflow[:, 0] - most_waiting[:, 0]
        solver.set_limits(model.arrivals, inflow, inflow)
        solver.set_bounds(model.backlog, 0, most_waiting)
        solver.set_bounds(model.work, urgent, np.inf)
        if not solver.solve(self._seconds):
            raise SolverError("the controller's programme has no solution")

        def values(name: str) -> Floats:
            if not hasattr(model, name):  # Without a battery.
                return np.zeros_like(inflow)
            return np.reshape(solver.values(getattr(model, name)), inflow.shape)

        flow_kwh = values("charge_kwh") - values("discharge_kwh")
        named = ("work", "backlog", "overflow", "machines", "level_kwh", "grid_kwh")
        return Trajectory(urgent=urgent, battery_kwh=flow_kwh, **{name: values(name) for name in named})

    def _on_every_path(self, by_step: Floats) -> Floats:
        return np.tile(by_step, len(self._weights))

    def _set_opening(self) -> None:
        problem, model = self._problem, self._model
        first = self._on_every_path(np.arange(len(problem.widths)) == 0.0)
        self._solver.set_limits(model.switching, first * problem.machines, first * problem.machines)
        if problem.battery.capacity_kwh:
            self._solver.set_limits(model.storage, first * problem.battery_kwh, first * problem.battery_kwh)

    def _set_costs(self) -> None:
        problem, model, site, battery = self._problem, self._model, self._problem.site, self._problem.battery
        prices, last = problem.price_per_kwh, np.arange(len(problem.widths)) == len(problem.widths) - 1
        mean_price = float(prices @ self._hours / self._hours.sum())
        price_size = max(float(np.abs(prices).mean()), 1e-4)
        work_kwh = site.busy_kwh(problem.slot.hours)
        costs = running_costs(site, battery, prices, problem.extra_work_kwh * mean_price)
        costs["backlog"] += work_kwh * _HOLDING_COST * price_size * self._hours
        if battery.capacity_kwh:
            refill_price = mean_price / battery.one_way_efficiency
            costs["level_kwh"] = (
                -last.astype(float) * refill_price - _RESERVE_VALUE * price_size * self._hours
            )
        for name, by_step in costs.items():
            self._solver.set_costs(getattr(model, name), np.outer(self._weights, by_step))
        dearest_kwh = (
            sum(hinge.per_kw for window in problem.peaks for hinge in window.hinges) / problem.slot.hours
            + 2 * float(np.abs(prices).max())
            + (site.start_cost + site.stop_cost) / work_kwh
            + battery.wear_per_kwh
            + price_size
        )
        urgency = np.repeat(np.maximum(self._weights, 0.1), len(prices)) * _PRIORITY_STEP * dearest_kwh
        self._solver.set_bounds(model.overflow, 0, np.inf)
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
        for peak, (window, (paths, chance)) in zip(self._model.demand, pairs, strict=True):
            spare_kwh = np.where(window.steps, problem.headroom_kw * self._hours, -np.inf)
            peak.reprice(self._solver, window.hinges, chance, np.tile(spare_kwh, len(paths)))


def _outcomes(paths: int) -> list[tuple[range, float]]:
    """The ordinary paths share their peaks, so the most cautious sets them. The stress path has its own."""
    if paths == 1:
        return [(range(1), 1.0)]
    return [(range(paths - 1), 1.0), (range(paths - 1, paths), STRESS_CHANCE)]


@lru_cache(maxsize=6)
def _model(
    thread: int, site: Site, battery: Battery, steps: Steps, hinge_counts: tuple[int, ...], capped: bool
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
    model.demand = add_peaks(
        model, [(one, [Hinge(0.0, 0.0)] * hinges) for hinges in hinge_counts for one in intervals]
    )
    if capped:
        allow_cap_breach(model)
    model.one_first_slot = ConstraintList()
    for name in ("work", "machines", *(("charge_kwh", "discharge_kwh") if battery.capacity_kwh else ())):
        variable = getattr(model, name)
        for path in range(1, steps.paths):
            model.one_first_slot.add(variable[path * count] - variable[0] == 0)
    model.solver = Solver(model, presolve="off", simplex_dual_edge_weight_strategy=1)
    return model
