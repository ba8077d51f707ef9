"""Sharing each slot's served work among tenants: earliest deadline first, each tenant's work in order."""

from collections.abc import Iterator

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.problem import PoolProblem
from upmrd.model.queue import earliest_deadline_first

# The same in every pool, so that their blocks can be laid side by side.
_BLOCK_SLOTS = 240


class Split:
    """Tenants with the same deadline advance together, so only a position for each deadline is kept."""

    held_requests: Floats | None = None
    """In each slot, where only held work is paid."""

    def __init__(self, pool: PoolProblem, deadline_slots: Ints, served_requests: Floats) -> None:
        self._pool = pool
        deadlines, arrivals = pool.roster.by_deadline(pool.series, deadline_slots)
        self._class_of = np.searchsorted(deadlines, deadline_slots)
        served = served_by_deadline(deadlines, arrivals, pool.opening.due_requests, served_requests)
        self.carried_in_requests = served[:, -1]
        """What each slot serves of the work that arrived before the cycle."""
        self._position = np.column_stack(
            [_position(arrivals[:, index], served[:, index]) for index in range(len(deadlines))]
        )

    def blocks(self) -> Iterator[Floats]:
        """Requests served, a column for each tenant, a few slots at a time to bound memory."""
        series, roster = self._pool.series, self._pool.roster
        arrived_before = np.zeros(series.shape)
        np.cumsum(series[:-1], axis=0, out=arrived_before[1:])
        done_before = np.zeros((1, len(roster.names)))
        for rows in block_rows(self._pool):
            position = self._position[rows]
            slot = np.minimum(position.astype(np.int64), len(series) - 1)
            cell = (slot * series.shape[1])[:, self._class_of] + roster.column_of
            done = arrived_before.take(cell) + (position - slot)[:, self._class_of] * series.take(cell)
            yield np.maximum(np.diff(done, axis=0, prepend=done_before), 0) * roster.scale
            done_before = done[-1:]

    def held_blocks(self) -> Iterator[Floats]:
        """Requests held, by the slot in which they arrived, in the same blocks. None if all work is paid."""
        return iter(())


def block_rows(pool: PoolProblem) -> Iterator[slice]:
    return (slice(first, first + _BLOCK_SLOTS) for first in range(0, len(pool.series), _BLOCK_SLOTS))


def served_by_deadline(
    deadlines: Ints, arrivals: Floats, carried_in: tuple[float, ...], served: Floats
) -> Floats:
    """What each slot serves of each deadline's work, and in the last column of the work carried in."""
    count, classes = arrivals.shape
    reach = max(int(deadlines[-1]) + 1, len(carried_in))
    waiting = np.zeros((count + reach, classes + 1))
    waiting[: len(carried_in), -1] = carried_in
    waiting_by_due = waiting.sum(axis=1)
    taken = np.zeros((count, classes + 1))
    every_class = np.arange(classes)
    for slot in range(count):
        waiting[slot + deadlines, every_class] = arrivals[slot]
        waiting_by_due[slot + deadlines] += arrivals[slot]
        queue = waiting_by_due[slot : slot + reach]
        # What is due now always goes, so that the solver's rounding cannot leave crumbs behind.
        amounts = earliest_deadline_first(queue, max(served[slot], queue[0]))
        (reached,) = amounts.nonzero()
        leaving = waiting[slot + reached] * (amounts[reached] / queue[reached])[:, None]
        taken[slot] = leaving.sum(axis=0)
        waiting[slot + reached] -= leaving
        queue -= amounts
    return taken


def _position(arrivals: Floats, served: Floats) -> Floats:
    """How far through its arrivals a queue has got after each slot, in slots."""
    ends = np.arange(len(arrivals) + 1, dtype=float)
    reached = np.interp(served.cumsum(), np.concatenate([[0.0], arrivals.cumsum()]), ends)
    position: Floats = np.minimum(reached, ends[1:])
    return position
