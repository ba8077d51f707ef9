"""Holding no more work than could be cleared without a higher peak than the baseline's, or under a cap."""

import math
from functools import cache

import numpy as np

from upmrd import tuning
from upmrd.control.problem import SlotProblem
from upmrd.model.arrays import Floats, Mask, padded
from upmrd.model.memo import memoised


class SafeBacklog:
    """For one pool, in machine-slots. It never asks for more than a power cap leaves room for."""

    def __init__(self, problem: SlotProblem, number: int) -> None:
        self._problem, horizon, self._pool = problem, problem.horizon, (pool := problem.pools[number])
        self._number = number
        hours, self._due, self._deadlines = horizon.slots.hours, pool.start.due, pool.arrivals.deadlines

        @cache  # The levels are often the same, and each is a search.
        def busy_within(most_kw: float) -> float:
            room_kw = problem.shared(most_kw - horizon.other_kw[0], problem.unheld_kw)[number]
            return float(pool.start.fleet.busy_within(room_kw * hours, 0, pool.start.machines, hours))

        self._room = busy_within(min(problem.safe_kw, problem.grid_limit_kw))
        self._paid_for = busy_within(min(problem.paid_for_kw, problem.grid_limit_kw))
        self._under_cap = busy_within(problem.most_kw) if math.isfinite(problem.most_kw) else math.inf
        metered = np.any([one.window[: horizon.slots.count] for one in problem.demand_costs], axis=0)
        self._ahead = np.arange(np.append(metered, False).argmin())
        self._can_wait = self._deadlines > 0
        self._usual, self._rare_urgent, self._rare_share = _past_load(pool.history, self._can_wait)

    def least_work(self, arriving: Floats) -> float:
        """What must run now if that arrives, and the load then stays as it was in the last slot."""
        return min(self._least(arriving, self._pool.latest), self._room)

    def least_ceiling(self, expected: Floats, ceiling: float) -> float:
        """The `ceiling`, raised in the same way for a sudden burst, since whatever comes above it is held."""
        usual, most = self._usual, self._room
        ready = self._due.sum() + expected.sum()
        if ready <= self._room:
            most = max(most, self._rare_urgent)
        burst = expected + max(most - expected.sum(), 0.0) * usual / max(usual.sum(), 1e-300)
        # Work that is to wait fills a higher ceiling even if no burst comes, and that must set no peak.
        if ready > max(ceiling, self._paid_for):
            most = self._paid_for
        return max(ceiling, min(self._least(burst, burst), most))

    def release(self, planned: float, ceiling: float) -> float:
        """The held work to run ahead of new work: enough that no more falls due under a cap than would fit.

        The programme may count on running that in a burst just before the cap. This does not.
        """
        problem, pool = self._problem, self._pool
        if not (is_capped := np.isfinite(problem.cap_kw)).any():
            return planned
        count, urgent = len(is_capped), pool.arrivals.work @ ~self._can_wait
        room_kw = problem.shared(problem.cap_kw - problem.horizon.other_kw[:count], problem.unheld_kw)
        room = np.where(is_capped, pool.start.fleet.machines_within(room_kw[self._number]), ceiling)
        later = np.maximum(room - urgent, 0) * (np.arange(count) > 0)
        needed = (padded(self._due, 0, count) - later).cumsum(axis=1)[:, is_capped].max(axis=1)
        # It runs whatever the ceiling, so it leaves room for a surge unless an ordinary path needs that too.
        most = ceiling - float(pool.first @ ~self._can_wait) - pool.scenarios.surge / pool.per_machine
        most = max(most, min(planned, needed[:-1].max(initial=0.0)))
        return float(min(max(planned, needed[-1]), most if is_capped[0] else max(most, planned)))

    def _least(self, arriving: Floats, lasting: Floats) -> float:
        if math.isinf(self._problem.safe_kw):
            return 0.0
        ahead, waitable = self._ahead, float(lasting @ self._can_wait)
        # Within a load that stays as it is, the part that cannot wait rises to a rare amount or share.
        most_urgent = min(self._rare_urgent, self._rare_share * lasting.sum())
        more_urgent = min(max(most_urgent - lasting.sum() + waitable, 0.0), waitable)
        still_waitable = lasting * np.where(self._can_wait, 1 - more_urgent / max(waitable, 1e-300), 1)
        waited = ahead[:, None] - self._deadlines
        due = padded(self._due, 0, len(ahead)).cumsum() + (waited >= 0) @ arriving
        due += np.maximum(waited, 0) @ still_waitable + ahead * more_urgent
        return min(float((due - ahead * max(self._room, lasting.sum())).max()), self._under_cap)


@memoised
def _past_load(history: Floats, can_wait: Mask) -> tuple[Floats, float, float]:
    """The usual work that can wait, and a rare amount and a rare share of urgent work."""
    urgent = history @ ~can_wait
    shares = urgent / np.maximum(history.sum(axis=1), 1e-300)
    rare_urgent, rare_share = np.quantile([urgent, shares], tuning.RARE_QUANTILE, axis=1).tolist()
    return history.mean(axis=0) * can_wait, rare_urgent, rare_share
