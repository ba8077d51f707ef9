"""The menu's master problem: deadlines that never fall along a chain of types, judged by the cuts so far.

Weighting the cuts leaves a problem that dynamic programming solves, and column generation finds the best
weights. That gives a bound and good proposals at any size. When those run out, the bound rules out most
deadlines for each type, and an integer programme over the rest closes the gap.
"""

import math
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.offers.search import Cut, improves
from upmrd.optimise.highs import new_highs

EXACT_TYPES = 64
_MAX_COLUMN_ROUNDS = 200
# With more types than that, a larger integer programme finds nothing in the time that a plan has.
_MAX_BINARIES = 2_000


class Chain:
    def __init__(
        self, reward_per_slot: Floats, longest_slots: int, feasible: Ints, overflow_tolerance: float
    ) -> None:
        self._rewards = np.outer(reward_per_slot, np.arange(longest_slots + 1))
        self._overflow_tolerance = overflow_tolerance
        self._cuts: list[Cut] = []
        self._columns = {feasible.tobytes(): feasible}
        self._solved: dict[bytes, Ints] = {}
        self._every_type = np.arange(len(reward_per_slot))

    @property
    def cut_count(self) -> int:
        return len(self._cuts)

    @property
    def considered(self) -> int:
        return len(self._columns)

    def add(self, cut: Cut, solved_at: Ints) -> None:
        """From here on a cut on cost includes the reward, and one on overflow allows for noise."""
        if cut.on_overflow:
            self._cuts.append(Cut(cut.constant - self._overflow_tolerance, cut.table, True))
        else:
            self._cuts.append(Cut(cut.constant, cut.table + self._rewards, False))
        self._columns[solved_at.tobytes()] = self._solved[solved_at.tobytes()] = solved_at

    def floor(self, best: float, tolerance: float) -> float:
        """On the total of any deadlines, solved or not."""
        return self._relax(best, tolerance)[0]

    def propose(
        self, best: float, tolerance: float, seconds_left: Callable[[], float]
    ) -> tuple[float, Ints | None]:
        """A floor on the total of all unsolved deadlines, and those most worth solving, if any."""
        floor, constant, table = self._relax(best, tolerance)
        if not improves(floor, best, tolerance):
            return floor, None
        unsolved = (column for key, column in self._columns.items() if key not in self._solved)
        estimates = ((self._estimate(column), column) for column in unsolved)
        estimate, proposal = min(estimates, key=lambda pair: pair[0], default=(math.inf, None))
        # A proposal that promises little of the gap is a poor use of a solve.
        if improves(estimate, best, tolerance) and best - estimate > (best - floor) / 10:
            return floor, proposal
        possible = constant + _through_each(table) < best
        exact_floor, exact = self._solve_whole(possible, best, tolerance, seconds_left())
        if exact is not None:
            self._columns[exact.tobytes()] = proposal = exact
            estimate = self._estimate(exact)
        return max(floor, exact_floor), proposal if improves(estimate, best, tolerance) else None

    def _at(self, column: Ints) -> Floats:
        return np.array([cut.constant + cut.table[self._every_type, column].sum() for cut in self._cuts])

    def _estimate(self, column: Ints) -> float:
        values, on_overflow = self._at(column), np.array([cut.on_overflow for cut in self._cuts])
        return math.inf if (values[on_overflow] > 0).any() else float(values[~on_overflow].max())

    def _master(self, best: float, **options: float) -> tuple[Any, Floats]:
        """A row for each cut, over one free column: the total less `best`. Also returns the rows' offsets."""
        highs, count = new_highs(**options), len(self._cuts)
        on_cost = np.flatnonzero([not cut.on_overflow for cut in self._cuts]).astype(np.int32)
        highs.addRows(count, np.full(count, -np.inf), np.zeros(count), 0, np.zeros(count), [], [])
        highs.addCol(1.0, -np.inf, np.inf, len(on_cost), on_cost, -np.ones(len(on_cost)))
        return highs, np.array([0.0 if cut.on_overflow else best for cut in self._cuts])

    def _relax(self, best: float, tolerance: float) -> tuple[float, float, Floats]:
        """The best bound from weighting the cuts, and that weighted cut."""
        highs, offsets = self._master(best)
        highs.addRow(1.0, 1.0, 0, [], [])
        rows = np.arange(len(self._cuts) + 1, dtype=np.int32)
        fresh = list(self._columns.values())
        found = (-math.inf, -math.inf, self._rewards)
        for _ in range(_MAX_COLUMN_ROUNDS):
            for column in fresh:
                highs.addCol(0.0, 0.0, np.inf, len(rows), rows, np.append(self._at(column) - offsets, 1.0))
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                break
            weights = np.maximum(-np.array(highs.getSolution().row_dual[:-1]), 0)
            weights /= weights[[not cut.on_overflow for cut in self._cuts]].sum()
            used = [(weight, cut) for weight, cut in zip(weights, self._cuts, strict=True) if weight]
            constant = sum(weight * cut.constant for weight, cut in used)
            table = np.sum([weight * cut.table for weight, cut in used], axis=0)
            column = _cheapest_chain(table)
            floor = constant + float(table[self._every_type, column].sum())
            found = max(found, (floor, constant, table), key=lambda triple: triple[0])
            if column.tobytes() in self._columns:
                break
            self._columns[column.tobytes()] = column
            if not improves(found[0], best + highs.getObjectiveValue(), tolerance / 10):
                break
            fresh = [column]
        self._add_means(np.array(highs.getSolution().col_value[1:]))
        return found

    def _add_means(self, shares: Floats) -> None:
        """The bound mixes extreme chains. With many types their mean, rounded, comes close to it."""
        mean = shares @ np.array(list(self._columns.values()))[: len(shares)]
        for offset in np.linspace(0.05, 0.95, 19):
            rounded = np.clip(mean + offset, 0, self._rewards.shape[1] - 1).astype(np.int64)
            column = np.maximum.accumulate(rounded)
            self._columns.setdefault(column.tobytes(), column)

    def _solve_whole(
        self, possible: np.ndarray, best: float, tolerance: float, seconds: float
    ) -> tuple[float, Ints | None]:
        """The integer programme, with a binary "at least d slots" for each deadline that is still open."""
        levels = np.arange(possible.shape[1])
        lowest = np.maximum.accumulate(possible.argmax(axis=1))
        highest = np.minimum.accumulate(levels[-1] - possible[::-1, ::-1].argmax(axis=1))[::-1]
        is_open = (levels > lowest[:, None]) & (levels <= highest[:, None])
        count = int(is_open.sum())
        if (count > _MAX_BINARIES and len(lowest) > EXACT_TYPES) or seconds <= 0:
            return -math.inf, None
        if not count:
            if lowest.tobytes() in self._solved:
                return best, None
            return min(self._estimate(lowest), best), lowest
        slack = tolerance * max(abs(best), 1.0) / 4
        highs, offsets = self._master(
            best, time_limit=min(seconds / 3, 1e9), mip_rel_gap=0.0, mip_abs_gap=slack
        )
        rows = np.arange(len(self._cuts), dtype=np.int32)
        highs.changeRowsBounds(len(rows), rows, np.full(len(rows), -np.inf), offsets - self._at(lowest))
        steps = np.array([np.diff(cut.table, axis=1, prepend=0.0)[is_open] for cut in self._cuts]).T
        starts = np.arange(count, dtype=np.int32) * len(rows)
        zeros = np.zeros(count)
        highs.addCols(count, zeros, zeros, zeros + 1, steps.size, starts, np.tile(rows, count), steps.ravel())
        binaries = np.arange(1, count + 1, dtype=np.int32)
        highs.changeColsIntegrality(count, binaries, np.ones(count, np.uint8))
        number = np.zeros(is_open.shape, dtype=np.int32)
        number[is_open] = binaries
        _add_order(highs, number)
        for solved in self._solved.values():
            is_within = ((solved >= lowest) & (solved <= highest)).all()
            if is_within and improves(self._estimate(solved), best, tolerance):
                reached = (levels <= solved[:, None])[is_open]
                highs.addRow(-np.inf, reached.sum() - 1.0, count, binaries, np.where(reached, 1.0, -1.0))
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return best, None
        floor = best + min(highs.getInfo().mip_dual_bound, 0.0)
        if not highs.getSolution().value_valid:
            return floor, None
        column = lowest + (is_open & (np.array(highs.getSolution().col_value)[number] > 0.5)).sum(axis=1)
        return floor, None if column.tobytes() in self._solved else column


def _add_order(highs: highspy.Highs, number: np.ndarray) -> None:
    """A type that reaches a level reaches the one below, and so does the next type."""
    for implying, implied in ((number[:, 1:], number[:, :-1]), (number[:-1], number[1:])):
        both = (implying > 0) & (implied > 0)
        count = int(both.sum())
        columns = np.column_stack([implying[both], implied[both]]).ravel()
        starts, signs = 2 * np.arange(count, dtype=np.int32), np.tile([1.0, -1.0], count)
        highs.addRows(count, np.full(count, -np.inf), np.zeros(count), 2 * count, starts, columns, signs)


def _cheapest_up_to(table: Floats) -> Floats:
    """The least cost of the types up to each one, given that one's deadline."""
    totals = table.copy()
    for row in range(1, len(table)):
        totals[row] += np.minimum.accumulate(totals[row - 1])
    return totals


def _cheapest_chain(table: Floats) -> Ints:
    totals = _cheapest_up_to(table)
    chain = np.zeros(len(table), dtype=np.int64)
    most = table.shape[1] - 1
    for row in reversed(range(len(table))):
        chain[row] = most = int(totals[row, : most + 1].argmin())
    return chain


def _through_each(table: Floats) -> Floats:
    """The least cost of a whole chain that gives each type each deadline."""
    return _cheapest_up_to(table) + _cheapest_up_to(table[::-1, ::-1])[::-1, ::-1] - table
