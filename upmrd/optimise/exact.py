"""The programme for a cycle's plan: every deadline kept exactly, with integer steps where they are needed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from pyomo.core import NonNegativeReals, Var, quicksum

from upmrd.model.arrays import Floats
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import MOST_HELD_ITEMS
from upmrd.model.power_cost import PowerCost, export_per_kwh, price_per_kwh
from upmrd.model.site import Battery
from upmrd.model.slots import Slots
from upmrd.optimise.deadlines import BacklogLimits
from upmrd.optimise.highs import LazyRows, Row, SolverError
from upmrd.optimise.holding import Holding
from upmrd.optimise.horizon import Arrivals, Horizon, Optimum
from upmrd.optimise.one_way import OneWay
from upmrd.optimise.operation import Equipment, Steps, start_of_search
from upmrd.optimise.programme import SIMPLEX, Meter, Programme, metered

INTEGER_GAP = 5e-5
"""Integer steps stop within this share of the cost, except over so few slots that they are quick."""
_EXACT_SLOTS = 48
# With no cost perturbation as well, the reference cases are up to three times faster than by default.
_SIMPLEX = SIMPLEX | {"dual_simplex_cost_perturbation_multiplier": 0.0}
_STEEPEST_EDGE = {"simplex_dual_edge_weight_strategy": 2}
MOST_QUICK_SLOTS = 3_000


def is_slow(battery: Battery, slots: Slots) -> bool:
    """A battery ties every slot to every other. Each step of a long solve is then worth choosing well."""
    return bool(battery.capacity_kwh) and slots.count > MOST_QUICK_SLOTS


class _Queue:
    """One pool's deadlines. Rows for intervals are added only once an answer breaks them."""

    def __init__(self, programme: Programme, horizon: Horizon, number: int, arrivals: Floats) -> None:
        self._programme, self._horizon, self._number = programme, horizon, number
        self._inflow = arrivals[None]
        self._pool, self._solver = programme.pools[number], programme.solver
        self._intervals = LazyRows(self._solver)
        self._holding: Holding | None = None
        self._pays_when_held = False
        self._tolerance = max(1e-9 * float(arrivals.max()), 3e-7)

    def set_deadlines(self, arrivals: Arrivals) -> None:
        programme, horizon, number = self._programme, self._horizon, self._number
        self._limits = limits = BacklogLimits(arrivals.deadlines, arrivals.work[0], horizon.pools[number].due)
        self._pays_when_held = arrivals.held_cost is not None
        if arrivals.held_cost is not None:
            paid, room = arrivals.deadlines > 0, np.ones(MOST_HELD_ITEMS, dtype=np.int64)
            self._holding = self._holding or Holding(programme, number, room, limits.carried_waiting)
            self._holding.offer(arrivals.work[..., paid], arrivals.held_cost[None, paid])
            self._holding.use(arrivals.deadlines[paid])
        elif self._holding:
            self._holding.lift()
        programme.set_work(horizon, number, self._inflow, limits.urgent, limits.most_waiting)
        self._intervals.set_limits(limits.allowed_growth(self._intervals.names))

    def guard(self) -> bool:
        """Add the rows that the last solution breaks. False if there are none."""
        if self._holding and self._pays_when_held:  # The rows on held work imply the others.
            return self._holding.guard(self._tolerance)
        broken = self._limits.violated(self._solver.values(self._pool.backlog), self._tolerance)
        fresh = [name for name in broken if name not in self._intervals]
        backlog, signs = self._solver.columns(self._pool.backlog), np.array([1.0, -1.0])
        rows = zip(fresh, self._limits.allowed_growth(fresh).tolist(), strict=True)
        self._intervals.add({(n, end): Row(backlog[[end, end - n]], signs, most) for (n, end), most in rows})
        return bool(fresh)

    def marginal_cost(self) -> Floats:
        # Urgent work is a bound on `work` rather than a row, so its part of the cost is a reduced cost.
        return self._solver.duals(self._pool.arrivals) + self._solver.reduced_costs(self._pool.work)

    def held(self) -> Floats | None:
        return self._holding.held() if self._holding and self._pays_when_held else None


class ExactProgramme:
    """Built once. Deadlines change only bounds and right-hand sides, so each solve starts warm."""

    def __init__(
        self,
        horizon: Horizon,
        arrivals: Sequence[Floats],
        least_stored_kwh: float,
        seconds_left: Callable[[], float],
    ) -> None:
        """`arrivals` is each pool's work, by slot. The battery ends with `least_stored_kwh` or more."""
        self._horizon, self._seconds_left = horizon, seconds_left
        battery, slots = horizon.battery, horizon.slots
        steps, meters = Steps([1] * slots.count, slots.hours), list(map(_meter, metered(horizon.costs)))
        options = _SIMPLEX | (_STEEPEST_EDGE if is_slow(battery, slots) else {})
        equipment = Equipment(horizon.fleets, battery, horizon.can_export)
        self._programme = programme = Programme(equipment, steps, meters, **options)
        self._site, self._solver = programme.site, programme.solver
        programme.set_site(horizon, np.ones(1))
        self._least_kwh = np.full(slots.count, min(battery.reserve_kwh, horizon.stored_kwh))
        self._least_kwh[-1] = max(self._least_kwh[-1], least_stored_kwh)
        self._queues = [_Queue(programme, horizon, number, one) for number, one in enumerate(arrivals)]
        self._one_way = OneWay(programme, horizon)
        rising = [
            np.diff(np.maximum(work, pool.fleet.min_machines), prepend=pool.machines) >= 0
            for pool, work in zip(horizon.pools, arrivals, strict=True)
        ]
        self._solver.start_from(start_of_search(programme.model, self._solver, rising))

    def add_to_bill(self, fixed: float, minimum: float | None, beside: float) -> None:
        """What is no cost on power. A minimum tops up the costs that are `billed`, but not `beside`."""
        site, solver, horizon, count = self._site, self._solver, self._horizon, self._horizon.slots.count
        carried_in = sum(one.carry_price * float(one.due.sum()) for one in horizon.pools)
        solver.set_offset(fixed + beside - carried_in)
        if minimum is not None:
            prices = price_per_kwh(horizon.costs, count, billed_only=True).tolist()
            bill = quicksum(price * site.grid_kwh[slot] for slot, price in enumerate(prices))
            if horizon.can_export:
                prices = export_per_kwh(horizon.costs, count).tolist()
                bill -= quicksum(price * site.export_kwh[slot] for slot, price in enumerate(prices))
            for cost, (excess,) in zip(metered(horizon.costs), self._programme.excesses, strict=True):
                bill += sum(
                    one.per_kw * excess.variables[n] for n, one in enumerate(cost.hinges) if one.billed
                )
            site.top_up = Var([0], domain=NonNegativeReals)
            solver.add(site.top_up.values(), [site.tariff.add(bill + site.top_up[0] >= minimum - fixed)])
            solver.set_costs(site.top_up, 1.0)

    def solve(
        self,
        arrivals: Sequence[Arrivals],
        *,
        battery: bool = True,
        margin_kw: float = 0.0,
        whole: bool = False,
        level_kwh: Floats | float = np.nan,
    ) -> Optimum:
        """`whole` makes the machines integers, and the battery has `level_kwh` wherever that is a number.

        Raises InfeasibleError if even no work would be too much.
        """
        site, horizon = self._site, self._horizon
        for queue, work in zip(self._queues, arrivals, strict=True):
            queue.set_deadlines(work)
        self._programme.limit_power(horizon, margin_kw)
        if horizon.battery.capacity_kwh:
            hours, most_kwh = battery * horizon.slots.hours, np.fmin(horizon.battery.capacity_kwh, level_kwh)
            self._solver.set_bounds(site.level_kwh, np.fmax(self._least_kwh, level_kwh), most_kwh)
            self._solver.set_bounds(site.charge_kwh, 0, horizon.battery.charge_kw * hours)
            self._solver.set_bounds(site.discharge_kwh, 0, horizon.battery.discharge_kw * hours)
        if not self._solve_within(self._solve_linear):
            return self._least_overflow()
        relaxed, marginal_cost = self._solver.objective, self._marginal_cost()
        bound = relaxed
        if whole or self._one_way.overlaps():
            gap = 1e-7 if horizon.slots.count <= _EXACT_SLOTS else INTEGER_GAP
            dived = not whole and self._one_way.dive(lambda: self._solve_within(self._solve_linear))
            if not dived or self._solver.objective - relaxed > gap * abs(relaxed):
                found = self._optimum(self._solver.objective, relaxed, relaxed, marginal_cost)
                machines = [pool.machines for pool in self._programme.pools] if whole else []
                integers = [self._one_way.directions, *machines]
                # Branching can be slow, and any answer will do: the gap tells the rest.
                seconds = self._seconds_left() / 60
                try:
                    if not self._solve_within(lambda: self._solver.solve_whole(integers, seconds, gap)):
                        return self._least_overflow()
                except SolverError:
                    if not dived:
                        raise
                    return found
                bound = max(self._solver.bound, relaxed)
                if dived and found.cost < self._solver.objective:
                    return replace(found, bound=bound)
        return self._optimum(self._solver.objective, bound, relaxed, marginal_cost)

    def _solve_linear(self) -> bool:
        return self._solver.solve(self._seconds_left())

    def _solve_within(self, solve: Callable[[], bool]) -> bool:
        """Solve, add the interval rows and one-way rows that the answer breaks, and repeat."""
        while solve():
            if not self._one_way.guard() + sum(queue.guard() for queue in self._queues):
                return True
        return False

    def _least_overflow(self) -> Optimum:
        with self._solver.minimising(pool.overflow for pool in self._programme.pools):
            if not self._solve_within(self._solve_linear):
                raise InfeasibleError("the site passes a limit on power even with no work")
            return self._optimum(math.inf, math.inf, self._solver.objective, self._marginal_cost())

    def _marginal_cost(self) -> Floats:
        return np.array([queue.marginal_cost() for queue in self._queues])

    def _optimum(self, cost: float, bound: float, relaxed: float, marginal_cost: Floats) -> Optimum:
        solution = self._programme.solution([queue.held() for queue in self._queues])
        return Optimum(solution, cost, bound, relaxed, marginal_cost)


def _meter(cost: PowerCost) -> Meter:
    """Only the intervals that the cost covers."""
    covered = np.logical_or.reduceat(cost.window, np.arange(0, len(cost.window), cost.interval_slots))
    return Meter(np.flatnonzero(covered).tolist(), cost.interval_slots, len(cost.hinges))
