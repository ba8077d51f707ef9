"""Paying only for held work, in the cycle's programme. Only what is held may join the backlog."""

from typing import Any

import numpy as np
from pyomo.core import NonNegativeReals, Var

from upmrd.model.arrays import Floats, Ints
from upmrd.model.offer import MOST_HELD_ITEMS
from upmrd.optimise.highs import LazyRows, Row, Solver

_MOST_ROWS_AT_ONCE = 1_000


class Holding:
    """Hall's condition as in `BacklogLimits`, with the work held under each item in place of its arrivals.

    A row is named by its interval's length and last slot. One that reaches back to the cycle's start limits
    the backlog itself. A queue for each item would need no lazy rows, but takes six times as long to solve.
    """

    def __init__(self, model: Any, solver: Solver, carried_waiting: Floats) -> None:
        self._model, self._solver, self._carried_waiting = model, solver, carried_waiting
        self._count = count = len(carried_waiting)
        model.held = Var(range(MOST_HELD_ITEMS * count), domain=NonNegativeReals)
        solver.add(model.held.values())
        self._held, self._backlog = (
            solver.columns(model.held).reshape(-1, count),
            solver.columns(model.backlog),
        )
        self._deadlines = np.ones(MOST_HELD_ITEMS, dtype=np.int64)
        self._growth, self._intervals = LazyRows(solver), LazyRows(solver)
        self._growth.add({(1, end): self._row(1, end) for end in range(count)})

    def use(self, deadlines: Ints, arrivals: Floats, rewards: Floats) -> None:
        """Each item's deadline has a column of `arrivals`, and a reward for each machine-slot held."""
        unused = MOST_HELD_ITEMS - len(deadlines)
        self._solver.set_bounds(self._model.held, 0, np.pad(arrivals.T, ((0, unused), (0, 0))))
        self._solver.set_costs(self._model.held, np.repeat(np.pad(rewards, (0, unused)), self._count))
        if not np.array_equal(deadlines, self._deadlines):
            self._deadlines = deadlines
            self._intervals.rewrite(lambda name: self._row(*name))

    def lift(self) -> None:
        """Let any work wait for nothing again."""
        self._solver.set_bounds(self._model.held, 0, np.inf)
        self._solver.set_costs(self._model.held, 0)

    def held(self) -> Floats:
        """In the last solution, a column for each item."""
        return self._solver.values(self._model.held).reshape(-1, self._count)[: len(self._deadlines)].T

    def guard(self, tolerance: float) -> bool:
        """Add rows for intervals that the last solution breaks. False if there are none."""
        backlog, count, deadlines = self._solver.values(self._model.backlog), self._count, self._deadlines
        held, ends = self.held(), np.arange(count)
        reach = min(max(int(deadlines[-1]), int(np.count_nonzero(self._carried_waiting)) + 1), count)
        allowed, worst, lengths = np.zeros(count), np.full(count, tolerance), np.zeros(count, dtype=np.int64)
        for length in range(1, reach + 1):
            allowed[length - 1 :] += held[: count - length + 1, deadlines >= length].sum(axis=1)
            excess = (backlog - allowed)[length:] - backlog[:-length]
            worse = np.flatnonzero(excess > worst[length:])
            worst[worse + length], lengths[worse + length] = excess[worse], length
        excess = backlog - allowed - self._carried_waiting
        worst, lengths = np.maximum(excess, worst), np.where(excess >= worst, ends + 1, lengths)
        broken = [name for name in zip(lengths.tolist(), ends.tolist(), strict=True) if name[0]]
        fresh = [name for name in broken if name not in self._intervals and name not in self._growth]
        if len(fresh) > _MOST_ROWS_AT_ONCE:
            # Mending the worst of a run of slots mostly mends its neighbours too.
            around = np.zeros(count + 2)
            around[[end + 1 for _, end in fresh]] = worst[[end for _, end in fresh]]
            fresh = [name for name in fresh if around[name[1] + 1] >= around[name[1] : name[1] + 3].max()]
        self._intervals.add({name: self._row(*name) for name in fresh})
        return bool(fresh)

    def _row(self, length: int, end: int) -> Row:
        firsts = (end + 1 - np.minimum(length, self._deadlines)).tolist()
        held = np.concatenate(
            [item[first : end + 1] for item, first in zip(self._held, firsts, strict=False)]
        )
        before = self._backlog[end - length : end - length + 1] if length <= end else self._backlog[:0]
        columns = np.concatenate([self._backlog[end : end + 1], before, held])
        signs = np.append(1.0, -np.ones(len(columns) - 1))
        return Row(columns, signs, 0.0 if length <= end else float(self._carried_waiting[end]))
