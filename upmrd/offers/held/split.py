"""Whose work a schedule holds, and when that runs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.offer import Terms
from upmrd.model.problem import PoolProblem
from upmrd.model.split import Split, block_rows, served_by_deadline


class HeldSplit(Split):
    """Work that is not held runs at once. The rest joins the queue a slot later, with a slot less to wait."""

    def __init__(
        self, pool: PoolProblem, deadline_slots: Ints, served_requests: Floats, held_share: Floats
    ) -> None:
        roster = pool.roster
        deadlines, arrivals = roster.by_deadline(pool.series, deadline_slots)
        self._whole, self._held_share = pool, held_share
        self._share_of = np.searchsorted(deadlines, deadline_slots)
        pairs, pair_of = np.unique(roster.column_of * len(deadlines) + self._share_of, return_inverse=True)
        columns, shares = np.divmod(pairs, len(deadlines))
        joining = np.zeros((pool.slots.count, len(pairs)))
        joining[1:] = pool.series[:-1, columns] * held_share[:-1, shares]
        queued = replace(roster, columns=tuple(roster.columns[one] for one in columns), column_of=pair_of)
        self.held_requests = held = (arrivals * held_share).sum(axis=1)
        released = served_requests - arrivals.sum(axis=1) + held
        queue = replace(pool, roster=queued, series=joining)
        super().__init__(queue, np.maximum(deadline_slots - 1, 0), released)

    def blocks(self) -> Iterator[Floats]:
        for rows, released in zip(block_rows(self._whole), super().blocks(), strict=True):
            yield released + self._arrived(rows) * (1 - self._held_share[rows][:, self._share_of])

    def held_blocks(self) -> Iterator[Floats]:
        for rows in block_rows(self._whole):
            yield self._arrived(rows) * self._held_share[rows][:, self._share_of]

    def _arrived(self, rows: slice) -> Floats:
        return self._whole.roster.by_tenant(self._whole.series[rows])


def held_share(pool: PoolProblem, deadline_slots: Ints, served_requests: Floats, may_wait: Floats) -> Floats:
    """The share of each slot's arrivals that is held, by deadline.

    The programme lets the machine-slots in `may_wait` wait. Where that costs little it may run them at once.
    """
    deadlines, arrivals = pool.roster.by_deadline(pool.series, deadline_slots)
    queued = np.zeros_like(arrivals)
    queued[:, deadlines > 0] = np.clip(may_wait * pool.requests_per_machine, 0, arrivals[:, deadlines > 0])
    room = served_requests - (arrivals - queued).sum(axis=1)
    served = served_by_deadline(deadlines, queued, pool.opening.due_requests, room)[:, :-1]
    held = np.clip((queued - served).cumsum(axis=0), 0, queued)
    return np.asarray(np.where(held > 1e-9 * arrivals, held, 0) / np.maximum(arrivals, 1e-300))


def held_units(pool: PoolProblem, terms: Terms, share: Floats | None) -> Floats:
    """Each tenant's units that earn its reward."""
    if share is None:
        return 0 * pool.units
    roster, waits = pool.roster, terms.deadline_slots(pool.slots.hours)
    share_of = np.unique(waits, return_inverse=True)[1]
    held = (share.T @ pool.series)[share_of, roster.column_of] * roster.scale
    return np.asarray(held / pool.pricing.requests_per_unit)
