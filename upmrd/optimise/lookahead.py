"""The programme for a slot's decision: one first slot, followed by several possible futures.

It must always have an answer, so work may be late, at a price above every other.
"""

import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import highspy
import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats, row_sums
from upmrd.model.power_cost import price_per_kwh
from upmrd.model.site import Battery, Site
from upmrd.optimise.deadlines import carried_waiting, step_limits
from upmrd.optimise.highs import SolverError, new_basis
from upmrd.optimise.holding import Holding
from upmrd.optimise.horizon import Arrivals, Horizon, Solution
from upmrd.optimise.operation import Steps, start_of_search
from upmrd.optimise.programme import Meter, Programme, metered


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
class _Built:
    programme: Programme
    holding: Holding | None
    first_basis: Any
    shape: str


class Lookahead:
    """Only `start` carries over from earlier slots, so a restart changes no decision.

    A level that covers only the first slots gives a smaller programme.
    """

    def __init__(
        self, horizon: Horizon, arrivals: Arrivals, weights: Floats, seconds: float, start: WarmStart | None
    ) -> None:
        self._horizon, self._arrivals, self._weights, self._seconds = horizon, arrivals, weights, seconds
        steps = Steps(tuple(horizon.widths.tolist()), horizon.slots.hours, len(weights))
        meters = tuple(
            Meter(range(horizon.firsts.searchsorted(len(one.window))), 1, len(one.hinges))
            for one in metered(horizon.costs)
        )
        paid = () if arrivals.held_cost is None else tuple(filter(None, arrivals.deadlines.tolist()))
        self._built = built = _build(
            threading.get_ident(), horizon.site, horizon.battery, steps, meters, paid
        )
        programme = built.programme
        programme.solver.start_from(
            start.basis if start and start.shape == built.shape else built.first_basis
        )
        programme.set_site(horizon, weights)
        programme.limit_power(horizon)
        self._set_preferences()

    def solve(
        self,
        first_slot: Floats,
        least_work: float,
        most_work: float = np.inf,
        most_charge_kwh: float = np.inf,
    ) -> Solution:
        """If `first_slot` arrives at once, by deadline. The bounds are on that slot too.

        Work that cannot wait runs whatever `most_work` is.
        """
        horizon, arrivals, programme = self._horizon, self._arrivals, self._built.programme
        model, solver, holding = programme.model, programme.solver, self._built.holding
        work = arrivals.work.copy()
        work[:, 0] = first_slot
        inflow = np.add.reduceat(row_sums(work), horizon.firsts, axis=1)
        waiting, growth = step_limits(arrivals.deadlines, work, horizon.widths)
        carried = carried_waiting(horizon.due, horizon.slots.count)[horizon.widths.cumsum() - 1]
        urgent = np.maximum(inflow - growth, 0)
        urgent[:, 0] = least_work = max(self.urgent_work(first_slot), least_work)
        programme.set_work(horizon, inflow, urgent, waiting + carried)
        solver.bound_first(model.work, least_work, max(least_work, most_work))
        if horizon.battery.capacity_kwh:
            battery, hours = horizon.battery, horizon.slots.hours
            most_in, most_out = battery.charge_kw * hours, battery.discharge_kw * hours
            solver.bound_first(model.charge_kwh, 0, min(max(most_charge_kwh, 0), most_in))
            solver.bound_first(model.discharge_kwh, min(max(-most_charge_kwh, 0), most_out), most_out)
        if holding and arrivals.held_cost is not None:
            paid, by_step = arrivals.deadlines > 0, np.add.reduceat(work, horizon.firsts, axis=1)
            holding.offer(by_step[..., paid], np.outer(self._weights, arrivals.held_cost[paid]))
            holding.allow_carried(carried)
        if not solver.solve(self._seconds):
            raise SolverError("the controller's programme has no solution")
        return programme.solution(holding.held() if holding else None)

    def urgent_work(self, first_slot: Floats) -> float:
        """What must run in the first slot if that arrives."""
        due, closes = self._horizon.due, self._horizon.closing_slot == 0
        if closes:
            return float(first_slot.sum() + due.sum())
        return float(first_slot[self._arrivals.deadlines == 0].sum() + due[:1].sum())

    def warm_start(self) -> WarmStart:
        return WarmStart(self._built.shape, self._built.programme.solver.last_basis)

    def _set_preferences(self) -> None:
        """Late work is worst of all. Ties go to serving work early and to keeping the battery full."""
        horizon, programme, weights = self._horizon, self._built.programme, self._weights[:, None]
        model, solver, site, battery = programme.model, programme.solver, horizon.site, horizon.battery
        prices = price_per_kwh(horizon.costs, horizon.slots.count, billed_only=True)
        price_size = max(float(np.abs(horizon.mean_by_step(prices)).mean()), tuning.LEAST_PRICE_PER_KWH)
        by_hour = price_size * horizon.widths * horizon.slots.hours
        work_kwh = site.busy_kwh(horizon.slots.hours)
        last = np.arange(len(by_hour)) == len(by_hour) - 1
        waiting = last * horizon.carry_price + work_kwh * tuning.HOLDING_COST * by_hour
        solver.set_costs(model.backlog, weights * waiting)
        if battery.capacity_kwh:
            refill_price = prices.mean() / battery.one_way_efficiency
            solver.set_costs(
                model.level_kwh, -weights * (last * refill_price + tuning.RESERVE_VALUE * by_hour)
            )
        late = tuning.PRIORITY_STEP * horizon.breach_price() * (work_kwh + site.pue * site.start_kwh)
        solver.set_costs(model.overflow, np.repeat(self._weights, len(by_hour)) * late)


@lru_cache(maxsize=6)
def _build(
    thread: int, site: Site, battery: Battery, steps: Steps, meters: tuple[Meter, ...], paid: tuple[int, ...]
) -> _Built:
    """Built once for each shape. Each thread has its own, as Dask runs several backtests in one process."""
    # HiGHS keeps its first scaling. The default depends on that slot's costs, so a restart would change it.
    programme = Programme(
        site,
        battery,
        steps,
        meters,
        presolve="off",
        simplex_dual_edge_weight_strategy=1,
        simplex_scale_strategy=4,
    )
    model, solver, holding = programme.model, programme.solver, None
    solver.set_bounds(model.overflow, 0, np.inf)
    if paid:
        holding = Holding(programme, np.array(paid))
        holding.limit_from_start()
    shape = repr((solver.size, site, battery, steps, meters, paid))
    return _Built(programme, holding, start_of_search(model, solver), shape)
