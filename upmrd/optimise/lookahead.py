"""The programme for a slot's decision: one first slot, followed by several possible futures.

It must always have an answer, so work may be late, at a price above every other.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import highspy
import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats, row_sums
from upmrd.model.power_cost import price_per_kwh
from upmrd.optimise.deadlines import carried_waiting, step_limits
from upmrd.optimise.highs import SolverError, new_basis
from upmrd.optimise.holding import Holding
from upmrd.optimise.horizon import Arrivals, Horizon, Solution
from upmrd.optimise.operation import Equipment, Steps, start_of_search
from upmrd.optimise.programme import SIMPLEX, Meter, Programme, metered


@dataclass(frozen=True, eq=False)
class WarmStart:
    """It settles ties between equally good decisions, so the daemon stores it with each.

    `shape` describes the programme that the basis fits.
    """

    shape: str
    basis: highspy.HighsBasis

    def to_text(self) -> str:
        statuses = self.basis.col_status, self.basis.row_status
        return "\n".join([self.shape, *("".join(str(int(one)) for one in part) for part in statuses)])

    @classmethod
    def from_text(cls, text: str) -> "WarmStart":
        shape, *statuses = text.split("\n")
        columns, rows = ([highspy.HighsBasisStatus(int(one)) for one in part] for part in statuses)
        return cls(shape, new_basis(columns, rows))


@dataclass(frozen=True, eq=False)
class FirstSlot:
    """The work `arriving` in a pool at once, by deadline. What cannot wait runs whatever `most_work` is."""

    arriving: Floats
    least_work: float
    most_work: float = np.inf


@dataclass(frozen=True, eq=False)
class _Built:
    programme: Programme
    holdings: tuple[Holding | None, ...]
    first_basis: Any
    shape: str


class Lookahead:
    """Only `start` carries over from earlier slots, so a restart changes no decision.

    A level that covers only the first slots gives a smaller programme.
    """

    def __init__(
        self,
        horizon: Horizon,
        arrivals: Sequence[Arrivals],
        weights: Floats,
        seconds: float,
        start: WarmStart | None,
    ) -> None:
        self._horizon, self._arrivals, self._weights, self._seconds = horizon, arrivals, weights, seconds
        steps = Steps(tuple(horizon.widths.tolist()), horizon.slots.hours, len(weights))
        meters = tuple(
            Meter(range(horizon.firsts.searchsorted(len(one.window))), 1, len(one.hinges))
            for one in metered(horizon.costs)
        )
        paid = tuple(
            () if one.held_cost is None else tuple(filter(None, one.deadlines.tolist())) for one in arrivals
        )
        equipment = Equipment(horizon.fleets, horizon.battery, horizon.can_export)
        self._built = built = _build(threading.get_ident(), equipment, steps, meters, paid)
        programme = built.programme
        basis = start.basis if start and start.shape == built.shape else built.first_basis
        programme.solver.start_from(basis)
        programme.set_site(horizon, weights)
        programme.limit_power(horizon)
        self._set_preferences()
        self._sets_baseline = np.zeros(len(horizon.widths), bool)
        if horizon.sets_baseline is not None:
            self._sets_baseline = np.logical_or.reduceat(horizon.sets_baseline, horizon.firsts)
        if horizon.battery.capacity_kwh:
            self._limit_battery()

    def solve(self, first_slots: Sequence[FirstSlot], most_charge_kwh: float = np.inf) -> Solution:
        """With one of the `first_slots` for each pool. The limit on charging is for that slot too."""
        horizon, programme = self._horizon, self._built.programme
        site, solver = programme.site, programme.solver
        for number, first in enumerate(first_slots):
            self._set_work(number, first)
        if horizon.battery.capacity_kwh:
            battery, hours = horizon.battery, horizon.slots.hours
            most_in = battery.charge_kw * hours * (not self._sets_baseline[0])
            most_out = battery.discharge_kw * hours
            solver.bound_first(site.charge_kwh, 0, min(max(most_charge_kwh, 0), most_in))
            solver.bound_first(site.discharge_kwh, min(max(-most_charge_kwh, 0), most_out), most_out)
        if not solver.solve(self._seconds):
            raise SolverError("the controller's programme has no solution")
        return programme.solution([one.held() if one else None for one in self._built.holdings])

    def urgent_work(self, number: int, arriving: Floats) -> float:
        """What that pool must run in the first slot if that arrives."""
        due, closes = self._horizon.pools[number].due, self._horizon.closing_slot == 0
        if closes:
            return float(arriving.sum() + due.sum())
        return float(arriving[self._arrivals[number].deadlines == 0].sum() + due[:1].sum())

    def _limit_battery(self) -> None:
        """Work waits only as far as it could without the battery, which may be spent when a surge comes."""
        horizon, programme, paths = self._horizon, self._built.programme, len(self._weights)
        hours = np.tile(horizon.widths * horizon.slots.hours, (paths, 1))
        charge_kwh = horizon.battery.charge_kw * hours * ~self._sets_baseline
        programme.solver.set_bounds(programme.site.charge_kwh, 0, charge_kwh)
        if paths > 1 and any(one.deadlines.any() for one in self._arrivals):
            hours[-1, 1:] = 0
        programme.solver.set_bounds(programme.site.discharge_kwh, 0, horizon.battery.discharge_kw * hours)

    def _set_work(self, number: int, first: FirstSlot) -> None:
        horizon, arrivals, programme = self._horizon, self._arrivals[number], self._built.programme
        work = arrivals.work.copy()
        work[:, 0] = first.arriving
        inflow = np.add.reduceat(row_sums(work), horizon.firsts, axis=1)
        waiting, growth = step_limits(arrivals.deadlines, work, horizon.widths)
        carried = carried_waiting(horizon.pools[number].due, horizon.slots.count)[horizon.widths.cumsum() - 1]
        urgent = np.maximum(inflow - growth, 0)
        urgent[:, 0] = least_work = max(self.urgent_work(number, first.arriving), first.least_work)
        programme.set_work(horizon, number, inflow, urgent, waiting + carried)
        most_work = min(first.most_work, first.arriving.sum() if self._sets_baseline[0] else np.inf)
        programme.solver.bound_first(programme.pools[number].work, least_work, max(least_work, most_work))
        if (holding := self._built.holdings[number]) and arrivals.held_cost is not None:
            paid, by_step = arrivals.deadlines > 0, np.add.reduceat(work, horizon.firsts, axis=1)
            holding.offer(by_step[..., paid], np.outer(self._weights, arrivals.held_cost[paid]))
            holding.allow_carried(carried)

    def warm_start(self) -> WarmStart:
        return WarmStart(self._built.shape, self._built.programme.solver.last_basis)

    def _set_preferences(self) -> None:
        """Late work is worst of all. Ties go to serving work early and to keeping the battery full."""
        horizon, programme, weights = self._horizon, self._built.programme, self._weights[:, None]
        solver, battery = programme.solver, horizon.battery
        prices = price_per_kwh(horizon.costs, horizon.slots.count, billed_only=True)
        price_size = max(float(np.abs(horizon.mean_by_step(prices)).mean()), tuning.LEAST_PRICE_PER_KWH)
        by_hour = price_size * horizon.widths * horizon.slots.hours
        last = np.arange(len(by_hour)) == len(by_hour) - 1
        late_per_kwh = tuning.PRIORITY_STEP * horizon.breach_price()
        for pool, start in zip(programme.pools, horizon.pools, strict=True):
            work_kwh = start.fleet.busy_kwh(horizon.slots.hours)
            waiting = last * start.carry_price + work_kwh * tuning.HOLDING_COST * by_hour
            solver.set_costs(pool.backlog, weights * waiting)
            late = late_per_kwh * (work_kwh + start.fleet.pue * start.fleet.start_kwh)
            solver.set_costs(pool.overflow, np.repeat(self._weights, len(by_hour)) * late)
        if battery.capacity_kwh:
            kept = last * horizon.later_per_kwh / battery.one_way_efficiency + tuning.RESERVE_VALUE * by_hour
            solver.set_costs(programme.site.level_kwh, -weights * kept)


@lru_cache(maxsize=6)
def _build(
    thread: int,
    equipment: Equipment,
    steps: Steps,
    meters: tuple[Meter, ...],
    paid: tuple[tuple[int, ...], ...],
) -> _Built:
    """Built once for each shape. Each thread has its own, as Dask runs several backtests in one process."""
    programme = Programme(equipment, steps, meters, **SIMPLEX)
    solver = programme.solver
    for pool in programme.pools:
        solver.set_bounds(pool.overflow, 0, np.inf)
    holdings = tuple(
        Holding(programme, number, np.array(one)) if one else None for number, one in enumerate(paid)
    )
    for holding in filter(None, holdings):
        holding.limit_from_start()
    shape = repr((solver.size, equipment, steps, meters, paid))
    return _Built(programme, holdings, start_of_search(programme.model, solver, [True] * len(paid)), shape)
