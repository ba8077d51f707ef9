"""Holding no more work than could be cleared without a higher peak than doing nothing's."""

import math

import numpy as np

from upmrd.control.problem import ControlProblem
from upmrd.model.arrays import Floats, Mask, padded
from upmrd.model.memo import memoised

# Within a load that stays as it is, the part that cannot wait is taken to rise to this quantile of its past:
# as an amount or as a share, whichever is less.
_URGENT_QUANTILE = 0.99


class Clearing:
    """Work is in machine-slots. A power cap comes first, so under one nothing is asked for."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, site, hours = problem, problem.site, problem.slot.hours
        self._applies = math.isfinite(problem.harmless_kw) and math.isinf(problem.cap_kw[0])
        self._room, self._paid_for = (
            float(
                site.busy_within(
                    (min(kw, site.most_kw) - problem.other_load_kw[0]) * hours, 0, problem.machines, hours
                )
            )
            for kw in (problem.harmless_kw, problem.paid_for_kw)
        )
        steps = sum((window.steps for window in problem.peaks), np.zeros(len(problem.widths), dtype=bool))
        metered = np.repeat(steps, problem.widths)
        self._ahead = np.arange(np.append(metered, False).argmin())
        self._can_wait = problem.deadlines > 0
        self._usual, self._rare_urgent, self._rare_share = _past_load(problem.history, self._can_wait)

    def least_work(self, arriving: Floats) -> float:
        """What must run now if that arrives, and the load then stays as it was in the last slot."""
        return min(self._least(arriving, self._problem.latest), self._room)

    def least_ceiling(self, expected: Floats, ceiling: float) -> float:
        """The `ceiling`, raised in the same way for a sudden burst, since whatever comes above it is held."""
        usual, most = self._usual, self._room
        ready = self._problem.due.sum() + expected.sum()
        if ready <= self._room:
            most = max(most, self._rare_urgent)
        burst = expected + max(most - expected.sum(), 0.0) * usual / max(usual.sum(), 1e-300)
        # Work that is to wait fills a higher ceiling even if no burst comes, and that must set no peak.
        if ready > max(ceiling, self._paid_for):
            most = self._paid_for
        return max(ceiling, min(self._least(burst, burst), most))

    def _least(self, arriving: Floats, lasting: Floats) -> float:
        if not self._applies:
            return 0.0
        ahead, waitable = self._ahead, float(lasting @ self._can_wait)
        most_urgent = min(self._rare_urgent, self._rare_share * lasting.sum())
        more_urgent = min(max(most_urgent - lasting.sum() + waitable, 0.0), waitable)
        still_waitable = lasting * np.where(self._can_wait, 1 - more_urgent / max(waitable, 1e-300), 1)
        waited = ahead[:, None] - self._problem.deadlines
        due = padded(self._problem.due, 0, len(ahead)).cumsum() + (waited >= 0) @ arriving
        due += np.maximum(waited, 0) @ still_waitable + ahead * more_urgent
        return float((due - ahead * max(self._room, lasting.sum())).max())


@memoised
def _past_load(history: Floats, can_wait: Mask) -> tuple[Floats, float, float]:
    """The usual work that can wait, and a rare amount and a rare share of urgent work."""
    urgent = history @ ~can_wait
    shares = urgent / np.maximum(history.sum(axis=1), 1e-300)
    rare_urgent, rare_share = np.quantile([urgent, shares], _URGENT_QUANTILE, axis=1).tolist()
    return history.mean(axis=0) * can_wait, rare_urgent, rare_share
