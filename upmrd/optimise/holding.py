"""A cost on held work, in the programme. Only what is held may join the backlog."""

import numpy as np
from pyomo.core import NonNegativeReals, Var

from upmrd.model.arrays import Floats, Ints
from upmrd.optimise.highs import LazyRows, Row
from upmrd.optimise.programme import Programme

_MOST_ROWS_AT_ONCE = 1_000


class Holding:
    """Hall's condition as in `BacklogLimits`, with the work held under each item in place of its arrivals.

    A row is named by its interval's length and last step. One that reaches back to the start limits the
    backlog itself. Within a step, work is taken to be held evenly. A queue for each item would need no lazy
    rows, but takes six times as long to solve.
    """

    def __init__(
        self, programme: Programme, number: int, deadlines: Ints, carried_waiting: Floats | None = None
    ) -> None:
        """For that pool. There is room for as many items as there are `deadlines`."""
        self._pool, self._solver, steps = (pool := programme.pools[number]), programme.solver, programme.steps
        self._widths, self._paths, self._deadlines = np.array(steps.widths), steps.paths, deadlines
        self._ends, self._count = self._widths.cumsum(), (count := len(steps.widths))
        self._carried_waiting = np.zeros(count) if carried_waiting is None else carried_waiting
        total = len(pool.steps)
        pool.held = Var(range(len(deadlines) * total), domain=NonNegativeReals)
        shared = [
            programme.site.one_first_slot.add(pool.held[first + path * count] - pool.held[first] == 0)
            for first in range(0, len(pool.held), total)
            for path in range(1, steps.paths)
        ]
        self._solver.add(pool.held.values(), shared)
        self._held = self._solver.columns(pool.held).reshape(-1, total)
        self._backlog = self._solver.columns(pool.backlog)
        self._growth, self._intervals = LazyRows(self._solver), LazyRows(self._solver)
        self._growth.add({(1, end): self._row(1, end) for end in range(total) if end % count})

    def limit_from_start(self) -> None:
        """For a programme that adds no rows later."""
        names = ((end % self._count + 1, end) for end in range(len(self._backlog)))
        self._intervals.add({name: self._row(*name) for name in names})

    def allow_carried(self, carried_waiting: Floats) -> None:
        """Set those limits: what may still wait after each step, of the work carried in."""
        self._intervals.set_limits(np.tile(carried_waiting, self._paths))

    def use(self, deadlines: Ints) -> None:
        if not np.array_equal(deadlines, self._deadlines):
            self._deadlines = deadlines
            self._intervals.rewrite(lambda name: self._row(*name))

    def offer(self, arrivals: Floats, costs: Floats) -> None:
        """`arrivals` is by path, step and item, and the cost of holding a machine-slot by path and item."""
        most, prices = np.zeros((2, *self._held.shape))
        most[: costs.shape[1]] = arrivals.reshape(len(self._backlog), -1).T
        prices[: costs.shape[1]] = np.repeat(costs.T, self._count, axis=1)
        self._solver.set_bounds(self._pool.held, 0, most)
        self._solver.set_costs(self._pool.held, prices)

    def lift(self) -> None:
        """Let any work wait for nothing again."""
        self._solver.set_bounds(self._pool.held, 0, np.inf)
        self._solver.set_costs(self._pool.held, 0)

    def held(self) -> Floats:
        """In the last solution, a column for each item."""
        return self._solver.values(self._pool.held).reshape(self._held.shape)[: len(self._deadlines)].T

    def guard(self, tolerance: float) -> bool:
        """Add rows for intervals of single slots that the last solution breaks. False if there are none."""
        backlog, count, deadlines = self._solver.values(self._pool.backlog), self._count, self._deadlines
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
        """The backlog grows by at most what is held in the interval and is not yet due at its end."""
        step, ends = end % self._count, self._ends
        # No step is shorter than a slot, so earlier ones hold nothing that could still wait.
        span = min(length, int(self._deadlines[-1]))
        earlier = slice(step + 1 - span, step + 1)
        shares = (ends[earlier] + (self._deadlines - ends[step])[:, None]) / self._widths[earlier]
        held = self._held[: len(shares), end + 1 - span : end + 1][shares > 0]
        before = self._backlog[end - length : end - length + 1] if length <= step else self._backlog[:0]
        columns = np.concatenate([self._backlog[end : end + 1], before, held])
        signs = np.concatenate([[1.0, -1.0][: 1 + len(before)], -np.minimum(shares[shares > 0], 1)])
        return Row(columns, signs, 0.0 if length <= step else float(self._carried_waiting[step]))
