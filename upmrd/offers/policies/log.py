"""The paper's offer: a deadline of D hours earns ρ·ln(1 + D) a unit."""

import math
from fractions import Fraction
from functools import cache

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.offer import RateCard
from upmrd.model.plan import CurvePoint
from upmrd.model.problem import Problem
from upmrd.offers.search import Choice, Cut, Search, improves

_CURVE_POINTS = 200
_OVERSHOOT = 1.5
_GRID_POINTS, _NEAR = 6, 0.08


def choose(search: Search) -> Choice:
    """Solve the candidate with the lowest bound, until no bound is below the best total found."""
    problem = search.problem
    candidates = _Candidates(problem, search.longest_slots)
    bounds = np.full(len(candidates.factors), -math.inf)
    solved = np.zeros(len(bounds), dtype=bool)
    best, best_total = len(bounds) - 1, math.inf
    is_estimated = search.periods[0].is_slow
    index = _likely(search, candidates) if is_estimated else 0
    while True:
        card = candidates.card(index)
        granted = search.granted_under(card)
        solution, cut = search.solve(granted), search.cut(granted.slots)
        floors = candidates.floors(cut)
        if cut.on_overflow:
            bounds[floors > search.overflow_tolerance] = bounds[: index + 1] = math.inf
        else:
            bounds = np.where(solved, bounds, np.maximum(bounds, candidates.rewards + floors))
        bounds[index], solved[index] = candidates.rewards[index] + solution.bound, True
        if improves(total := search.total(card), best_total):
            best, best_total = index, total
        open_bounds = np.where(solved, math.inf, bounds)
        index = int(open_bounds.argmin())
        proven = not improves(open_bounds[index], best_total, search.tolerance)
        if proven or (search.out_of_time() and best_total < math.inf):
            curve = _curve(candidates, (problem.revenue or 0.0) - bounds, solved)
            card = candidates.card(best)
            # Offering nothing can win once machines are whole, but not if its bound is above that total.
            rivals = (candidates.card(0),) if solved[0] or bounds[0] <= search.whole_total(card) else ()
            return Choice(card, float(bounds.min()), len(bounds), curve, rivals)
        if math.isinf(best_total):
            # Floors on the shortfall only creep up to the first offer that fits, so overshoot it.
            near = (open_bounds < math.inf) & (candidates.factors <= _OVERSHOOT * candidates.factors[index])
            index = int(np.flatnonzero(near).max(initial=index))
        elif is_estimated:
            # The best is near. Solves there are quick, and their bounds may rule out the slow ones far away.
            is_near = abs(candidates.factors - candidates.factors[best]) <= _NEAR * candidates.factors[best]
            near_bounds = np.where(is_near, open_bounds, math.inf)
            if improves(near_bounds.min(), best_total, search.tolerance):
                index = int(near_bounds.argmin())


def _likely(search: Search, candidates: "_Candidates") -> int:
    """The best by the hourly estimate, on ever finer grids. Starting there spares slow solves."""

    @cache
    def total(index: int) -> float:
        cost = search.hourly_cost(search.granted_under(candidates.card(index)).slots)
        return float(candidates.rewards[index]) + cost

    low, high = 0, len(candidates.factors) - 1
    while True:
        stride = -((low - high) // _GRID_POINTS) or 1
        best = min(range(low, high + 1, stride), key=total)
        if stride == 1:
            return best
        low, high = max(best - stride, low), min(best + stride, high)


class _Candidates:
    """ρ = 0, and each ρ = κ·(1 + k·T) at which some tenant grants its k-th slot, in rising order."""

    def __init__(self, problem: Problem, longest_slots: int) -> None:
        self._max_deadline_hours = problem.pricing.max_deadline_hours
        loss = problem.loss_per_hour
        self._free = loss == 0
        self._paid = np.flatnonzero((loss > 0) & np.isfinite(loss))
        # Whole numbers over one denominator, so that equal factors are equal: 0.1 × 3.3 is 0.11 × 3.
        exact = [Fraction(repr(value)) for value in loss[self._paid].tolist()]
        denominator = math.lcm(*(value.denominator for value in exact))
        numerators = [int(value * denominator) for value in exact]
        minutes = [60 + slot * problem.slots.minutes for slot in range(1, longest_slots + 1)]
        small = max(max(numerators, default=0) * max(minutes, default=0), 60 * denominator) < 2**53
        kind = np.int64 if small else object
        steps = np.outer(np.array(numerators, dtype=kind), np.array(minutes, dtype=kind)).ravel()
        distinct, self._candidate_of_step = np.unique(
            np.append(steps, np.zeros(1, kind)), return_inverse=True
        )
        self.factors: Floats = (distinct / (60 * denominator)).astype(float)
        self.rewards = self._rewards(loss, problem.units)

    def card(self, index: int) -> RateCard:
        return RateCard("log", float(self.factors[index]), self._max_deadline_hours)

    def floors(self, cut: Cut) -> Floats:
        """The cut at every candidate, in one sweep over the steps."""
        gains = np.append(np.diff(cut.table[self._paid], axis=1), cut.table[self._free, -1].sum())
        floors: Floats = cut.constant + np.bincount(self._candidate_of_step, gains).cumsum()
        return floors

    def _rewards(self, loss: Floats, units: Floats) -> Floats:
        order = self._paid[np.argsort(loss[self._paid])]
        units_below = np.append(0.0, units[order].cumsum())
        logs_below = np.append(0.0, (units[order] * np.log(loss[order])).cumsum())
        factors = self.factors[1:]
        capped = np.searchsorted(loss[order], factors / (1 + self._max_deadline_hours))
        willing = np.searchsorted(loss[order], factors)
        at_cap = (units_below[capped] + units[self._free].sum()) * math.log1p(self._max_deadline_hours)
        between = (units_below[willing] - units_below[capped]) * np.log(factors)
        return np.append(0.0, factors * (at_cap + between - (logs_below[willing] - logs_below[capped])))


def _curve(candidates: _Candidates, profits: Floats, solved: Mask) -> tuple[CurvePoint, ...]:
    shown = solved.copy()
    shown[np.linspace(0, len(profits) - 1, _CURVE_POINTS).astype(int)] = True
    return tuple(
        CurvePoint(float(candidates.factors[index]), float(profits[index]), bool(solved[index]))
        for index in np.flatnonzero(shown & np.isfinite(profits))
    )
