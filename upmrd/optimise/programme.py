"""One cycle's linear programme: the least bill and wear under given deadlines."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import ConstraintList, Objective, Var, quicksum

from upmrd.model.arrays import Floats
from upmrd.model.bill import metered_intervals
from upmrd.model.problem import Problem
from upmrd.offers.shortfall import unavoidable_draw
from upmrd.optimise.deadlines import BacklogLimits, Leeway
from upmrd.optimise.highs import Solver, SolverError
from upmrd.optimise.holding import Holding
from upmrd.optimise.objective import Interval, add_peaks, limit_power, running_costs
from upmrd.optimise.one_way import OneWay
from upmrd.optimise.operation import Steps, operation_model, start_of_search
from upmrd.tariffs.costs import PeakCost, all_in_price_per_kwh, convex_costs

INTEGER_GAP = 5e-5
"""Integer steps stop within this share of the cost, except over so few slots that they are quick."""
_EXACT_SLOTS = 48
# Devex pricing, scaling by the largest value and no cost perturbation: together up to three times faster on
# the reference cases than the defaults. Presolve would only serve the first solve.
_SIMPLEX: dict[str, float | str] = {
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": 1,
    "simplex_scale_strategy": 4,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}
_STEEPEST_EDGE = {"simplex_dual_edge_weight_strategy": 2}
_MOST_QUICK_SLOTS = 3_000


def is_slow(problem: Problem) -> bool:
    """A battery ties every slot to every other. Each step of a long solve is then worth choosing well."""
    return bool(problem.battery.capacity_kwh) and problem.slots.count > _MOST_QUICK_SLOTS


@dataclass(frozen=True, eq=False)
class Solution:
    """Work is in machine-slots. `cost` is infinite where `overflow`, the least work left over, is not zero.

    `relaxed` and `marginal_cost` belong to the linear programme, or to that least overflow. `bound` is
    below `cost` only where an integer step was needed and cut short. Where only held work is paid, all three
    include its reward, and `held_share` is as in a `Schedule`.
    """

    cost: float
    bound: float
    relaxed: float
    marginal_cost: Floats
    backlog: Floats
    work: Floats
    overflow: Floats
    machines: Floats
    battery_kwh: Floats
    held_share: Floats | None = None

    @property
    def feasible(self) -> bool:
        return math.isfinite(self.cost)


class Programme:
    """Built once. Deadlines change only bounds and right-hand sides, so each solve starts warm."""

    def __init__(self, problem: Problem, seconds_left: Callable[[], float]) -> None:
        self.problem = problem
        self._seconds_left = seconds_left
        slots, site = problem.slots, problem.site
        reference_kwh = site.undeferred_kwh(problem.arrivals, slots.hours) + problem.other_kwh
        self.costs = convex_costs(problem.tariff, reference_kwh)
        carried_per_kwh = (
            all_in_price_per_kwh(problem.tariff, reference_kwh) if problem.boundary == "carry" else 0.0
        )
        self.carry_price = carried_per_kwh * site.extra_work_kwh(problem.arrivals, slots.hours)
        """The estimated cost of a machine-slot of work left to the next cycle."""
        running = running_costs(site, problem.battery, self.costs.per_kwh, self.carry_price)
        self._carried_in = np.array(problem.opening.due_requests) / problem.requests_per_machine
        self._model = model = operation_model(site, problem.battery, Steps([1] * slots.count, slots.hours))
        terms = {
            name: quicksum(cost * getattr(model, name)[t] for t, cost in enumerate(costs.tolist()) if cost)
            for name, costs in running.items()
        }
        bill = self._bill_and_ratchet(terms.pop("grid_kwh"))
        coincident = self.costs.coincident_per_kwh
        terms["coincident"] = quicksum(
            float(coincident[t]) * model.grid_kwh[int(t)] for t in np.flatnonzero(coincident)
        )
        model.deadlines = ConstraintList()
        model.cost = Objective(
            expr=bill + sum(terms.values()) - self.carry_price * float(self._carried_in.sum())
        )
        self._solver = Solver(model, **_SIMPLEX | (_STEEPEST_EDGE if is_slow(problem) else {}))
        self._one_way = OneWay(model, self._solver, problem, self.costs.per_kwh + coincident)
        self._holding: Holding | None = None
        self._holdable: Floats | None = None
        self._lengths = self._ends = np.zeros(0, dtype=np.int64)
        arrivals = problem.arrivals / problem.requests_per_machine
        self._tolerance = max(1e-9 * float(arrivals.max()), 3e-7)
        self._open(model.arrivals, self._carried_in.sum(), arrivals)
        self._open(model.switching, problem.opening.machines)
        self._open(model.energy, 0.0, -problem.other_kwh)
        if problem.battery.capacity_kwh:
            self._open(model.storage, problem.opening.battery_kwh)
        rising = np.diff(np.maximum(arrivals, site.min_machines), prepend=problem.opening.machines) >= 0
        self._solver.start_from(start_of_search(model, self._solver, rising))

    def solve(
        self, leeway: Leeway, *, battery: bool = True, grid_margin_kwh: float = 0.0, whole: bool = False
    ) -> Solution:
        """`whole` makes the machines integers."""
        limits = self._set_deadlines(leeway)
        self._set_supply(battery, grid_margin_kwh)
        if not self._solve_within(limits, self._solve_linear):
            return self._least_overflow(limits)
        relaxed, marginal_cost = self._solver.objective, self._marginal_cost()
        bound = relaxed
        if whole or self._one_way.overlaps():
            gap = 1e-7 if self.problem.slots.count <= _EXACT_SLOTS else INTEGER_GAP
            dived = not whole and self._one_way.dive(lambda: self._solve_within(limits, self._solve_linear))
            if not dived or self._solver.objective - relaxed > gap * abs(relaxed):
                found = self._solution(self._solver.objective, relaxed, relaxed, marginal_cost)
                integers = [self._one_way.directions, *[self._model.machines] * whole]
                # Branching can be slow, and any answer will do: the gap tells the rest.
                seconds = self._seconds_left() / 60
                try:
                    if not self._solve_within(
                        limits, lambda: self._solver.solve_whole(integers, seconds, gap)
                    ):
                        return self._least_overflow(limits)
                except SolverError:
                    if not dived:
                        raise
                    return found
                bound = max(self._solver.bound, relaxed)
                if dived and found.cost < self._solver.objective:
                    return replace(found, bound=bound)
        return self._solution(self._solver.objective, bound, relaxed, marginal_cost)

    def _bill_and_ratchet(self, energy_charge: Any) -> Any:
        model, costs = self._model, self.costs
        peaks = add_peaks(model, [(self._intervals(one), one.now + one.later) for one in costs.peaks])
        bill, later = costs.fixed + energy_charge, 0.0
        for priced, peak in zip(costs.peaks, peaks, strict=True):
            bill = bill + sum(peak.costs()[: len(priced.now)])
            later = later + sum(peak.costs()[len(priced.now) :])
        if costs.minimum is None:
            return bill + later
        model.bill = Var(bounds=(costs.minimum, None))
        model.tariff.add(bill - model.bill <= 0)
        return model.bill + later

    def _intervals(self, peak: PeakCost) -> list[Interval]:
        slots, width = self.problem.slots, peak.width_slots
        lasts = np.flatnonzero(metered_intervals(peak.window, slots, width)).tolist()
        return [(range(max(last - width + 1, 0), last + 1), width * slots.hours) for last in lasts]

    def _open(self, constraint: Any, opening: float, inflow: Floats | float = 0.0) -> None:
        sides = np.zeros(self.problem.slots.count) + inflow
        sides[0] += opening
        self._solver.set_sides(constraint, sides)

    def _set_deadlines(self, leeway: Leeway) -> BacklogLimits:
        problem = self.problem
        deadlines, requests = leeway.by_deadline(problem)
        arrivals = requests / problem.requests_per_machine
        limits = BacklogLimits(deadlines, arrivals, self._carried_in)
        self._holdable = None
        if leeway.held_reward is not None:
            self._holding = self._holding or Holding(self._model, self._solver, limits.carried_waiting)
            rewards = leeway.reward_by_deadline() * problem.units_per_machine
            self._holding.use(deadlines[deadlines > 0], arrivals[:, deadlines > 0], rewards[deadlines > 0])
            self._holdable = np.where(deadlines > 0, arrivals, np.nan)
        elif self._holding:
            self._holding.lift()
        if problem.boundary == "close":
            limits.most_waiting[-1] = 0
        self._solver.set_bounds(self._model.backlog, 0, limits.most_waiting)
        self._solver.set_bounds(self._model.work, limits.urgent, np.inf)
        self._solver.set_limits(
            self._model.deadlines, -np.inf, limits.allowed_growth(self._lengths, self._ends)
        )
        return limits

    def _set_supply(self, use_battery: bool, grid_margin_kwh: float) -> None:
        problem, model, hours = self.problem, self._model, self.problem.slots.hours
        cap_kw = np.inf if problem.cap_kw is None else problem.cap_kw
        margin_kw = grid_margin_kwh / hours
        limit_power(self._solver, model, hours, problem.site.most_kw - margin_kw, cap_kw - margin_kw)
        if problem.battery.capacity_kwh:
            self._solver.set_bounds(model.charge_kwh, 0, use_battery * problem.battery.charge_kw * hours)
            self._solver.set_bounds(
                model.discharge_kwh, 0, use_battery * problem.battery.discharge_kw * hours
            )
            least_kwh = np.zeros(problem.slots.count)
            least_kwh[-1] = problem.opening.battery_kwh if problem.boundary == "carry" else 0.0
            self._solver.set_bounds(model.level_kwh, least_kwh, problem.battery.capacity_kwh)

    def _solve_linear(self) -> bool:
        return self._solver.solve(self._seconds_left())

    def _solve_within(self, limits: BacklogLimits, solve: Callable[[], bool]) -> bool:
        """Solve, add the interval rows and one-way rows that the answer breaks, and repeat."""
        backlog = self._model.backlog
        while solve():
            lengths, ends = limits.violated(self._solver.values(backlog), self._tolerance)
            known = np.isin(ends * 2**32 + lengths, self._ends * 2**32 + self._lengths)
            wanted = ~known & (self._holdable is None)  # The rows on held work imply these.
            lengths, ends = lengths[wanted], ends[wanted]
            held_too_long = (
                self._holding and self._holdable is not None and self._holding.guard(self._tolerance)
            )
            if not self._one_way.guard() and not len(ends) and not held_too_long:
                return True
            rows = zip(
                lengths.tolist(), ends.tolist(), limits.allowed_growth(lengths, ends).tolist(), strict=True
            )
            self._solver.add(
                constraints=[
                    self._model.deadlines.add(backlog[end] - backlog[end - length] <= growth)
                    for length, end, growth in rows
                ]
            )
            self._lengths, self._ends = np.append(self._lengths, lengths), np.append(self._ends, ends)
        return False

    def _least_overflow(self, limits: BacklogLimits) -> Solution:
        model, solver = self._model, self._solver
        solver.set_bounds(model.overflow, 0, np.inf)
        solver.minimise(quicksum(model.overflow.values()))
        try:
            if not self._solve_within(limits, self._solve_linear):
                raise unavoidable_draw(self.problem)
            return self._solution(math.inf, math.inf, solver.objective, self._marginal_cost())
        finally:
            solver.set_bounds(model.overflow, 0, 0)
            solver.minimise(model.cost.expr)

    def _marginal_cost(self) -> Floats:
        # Urgent work is a bound on `work` rather than a row, so its part of the cost is a reduced cost.
        return self._solver.duals(self._model.arrivals) + self._solver.reduced_costs(self._model.work)

    def _solution(self, cost: float, bound: float, relaxed: float, marginal_cost: Floats) -> Solution:
        model, values = self._model, self._solver.values
        battery_kwh = np.zeros(self.problem.slots.count)
        if self.problem.battery.capacity_kwh:
            battery_kwh = values(model.charge_kwh) - values(model.discharge_kwh)
        amounts = (
            np.maximum(values(one), 0) for one in (model.backlog, model.work, model.overflow, model.machines)
        )
        backlog, work, overflow, machines = amounts
        found = marginal_cost, backlog, work, overflow, machines, battery_kwh, self._held_share()
        return Solution(cost, bound, relaxed, *found)

    def _held_share(self) -> Floats | None:
        if self._holding is None or self._holdable is None:
            return None
        share, can_wait = np.zeros_like(self._holdable), ~np.isnan(self._holdable[0])
        share[:, can_wait] = np.clip(
            self._holding.held() / np.maximum(self._holdable[:, can_wait], 1e-300), 0, 1
        )
        return share
