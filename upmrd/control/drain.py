"""How the backlog would be run down if no further decision came, and what that would cost. No I/O."""

import numpy as np

from upmrd.control.scenarios import cautious_path, likely_path
from upmrd.control.solved import Solved
from upmrd.model.arrays import Floats, row_sums
from upmrd.model.power_cost import price_per_kwh
from upmrd.model.queue import queued
from upmrd.model.times import unix
from upmrd.optimise.deadlines import carried_waiting, step_limits
from upmrd.records.decision import Drain

_HALVINGS, _CRUMB_KW = 16, 1e-3


def drain_of(solved: Solved) -> Drain:
    """The slot that has been decided runs as decided, but with the battery idle."""
    problem, slots = solved.problem, solved.problem.horizon.slots
    paths = len(problem.weights)
    likely = _Queue(solved, likely_path(paths))
    level_kw = _levels_kw(solved, _Queue(solved, cautious_path(paths)))
    gentle_kw = likely.unheld_kw.copy()
    gentle_kw[: len(level_kw)] -= np.diff(left_kw := likely.backlog_kw(level_kw), prepend=likely.opening_kw)
    gentle_kw[len(level_kw) :][:1] += left_kw[-1]
    at_once_kw = likely.unheld_kw + likely.burst_kw
    is_waiting = max(likely.opening_kw, likely.decided_kw) > _CRUMB_KW
    return Drain(
        start=unix(slots.start),
        slot_seconds=slots.minutes * 60,
        level_kw=[one if one < np.inf else None for one in level_kw.tolist()] * is_waiting,
        cost_at_once=_extra_cost(solved, at_once_kw),
        cost_gently=_extra_cost(solved, gentle_kw),
    )


class _Queue:
    """All pools' work on one path, as the kW that it would add to one slot. Arrays are by slot."""

    def __init__(self, solved: Solved, path: int) -> None:
        horizon, count = solved.problem.horizon, solved.problem.horizon.slots.count
        self.unheld_kw, self.most_kw, self.burst_kw = horizon.other_kw[:count].copy(), *np.zeros((2, count))
        self.opening_kw = self.decided_kw = 0.0
        for pool, own in zip(solved.problem.pools, solved.solution.pools, strict=True):
            fleet, due, work = pool.start.fleet, pool.start.due, pool.arrivals.work[path]
            work_kw, busy = pool.work_kwh / horizon.slots.hours, np.minimum(row_sums(work), fleet.machines)
            recent = step_limits(pool.arrivals.deadlines, work[None], np.ones(count, dtype=np.int64))[0][0]
            self.unheld_kw += fleet.steady_kw(busy)
            self.most_kw += work_kw * (recent + carried_waiting(due, count))
            released = np.minimum((fleet.machines - busy).cumsum(), due.sum() + pool.demand.waiting_machines)
            self.burst_kw += work_kw * np.diff(released, prepend=0)
            self.opening_kw += work_kw * float(due.sum())
            self.decided_kw += work_kw * float(own.backlog[0])

    def backlog_kw(self, level_kw: Floats) -> Floats:
        """After each slot, if the later ones run all that they can up to those levels."""
        all_clear_kw = -self.most_kw.max() - self.unheld_kw.sum()
        over_kw = np.maximum(self.unheld_kw[: len(level_kw)] - level_kw, all_clear_kw)
        return queued(np.append(self.decided_kw, over_kw[1:]), 0.0)


def _levels_kw(solved: Solved, queue: _Queue) -> Floats:
    """The peaks that are paid for, raised as far as deadlines need, until nothing waits.

    Most fallbacks are brief. So only after an hour are they raised further, for the backlog to end in sight.
    """
    problem, count = solved.problem, solved.problem.horizon.slots.count
    paid_kw = np.min([np.full(count, np.inf), *(one.free_kw[:count] for one in problem.demand_costs)], axis=0)

    def until_empty(level_kw: Floats) -> Floats:
        backlog_kw = queue.backlog_kw(level_kw)
        return backlog_kw[: np.append(backlog_kw <= _CRUMB_KW, True).argmax() + 1]

    def raised(level_kw: Floats, first: int, *, must_end: bool) -> Floats:
        def fits(more_kw: float) -> bool:
            backlog_kw = until_empty(level_kw + more_kw * later)
            is_late = (backlog_kw > queue.most_kw[: len(backlog_kw)] + _CRUMB_KW)[first:].any()
            return not is_late and not (must_end and backlog_kw[-1] > _CRUMB_KW)

        later, low_kw = np.arange(count) >= first, 0.0
        high_kw = 0.0 if fits(0.0) else float(queue.unheld_kw.max() + queue.most_kw.max())
        for _ in range(_HALVINGS if high_kw else 0):
            middle_kw = (low_kw + high_kw) / 2
            low_kw, high_kw = (low_kw, middle_kw) if fits(middle_kw) else (middle_kw, high_kw)
        return np.asarray(level_kw + high_kw * later)

    in_time_kw = raised(paid_kw, 1, must_end=False)
    level_kw = raised(in_time_kw, 1 + 60 // problem.horizon.slots.minutes, must_end=True)
    level_kw[0] = solved.decision.ceiling_kw - solved.decision.battery_kwh / problem.horizon.slots.hours
    return level_kw[: len(until_empty(level_kw))]


def _extra_cost(solved: Solved, power_kw: Floats) -> float:
    """Beyond the controller's own outlook, for peaks and for running the work at other prices."""
    problem, solution, horizon = solved.problem, solved.solution, solved.problem.horizon
    slots = horizon.slots
    planned_kw = problem.likely_by_slot(solution.grid_kwh) / slots.hours
    battery_kw = problem.likely_by_slot(solution.battery_kwh) / slots.hours
    prices = price_per_kwh(horizon.costs, slots.count) - horizon.later_per_kwh
    cost = float(prices @ (power_kw - planned_kw + battery_kw)) * slots.hours
    for peak in problem.demand_costs:
        window = peak.window[: slots.count]
        high_kw, low_kw = (one.max(where=window, initial=0.0) for one in (power_kw, planned_kw))
        cost += float(peak.cost_of(high_kw) - peak.cost_of(low_kw))
    return max(cost, 0.0)
