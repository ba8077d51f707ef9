"""The order in which waiting work runs, in plans and in the books alike."""

import numpy as np

from upmrd.model.arrays import Floats, Ints


def earliest_deadline_first(waiting: Floats, capacity: Floats | float, heads: Ints | None = None) -> Floats:
    """How much of each entry is served. `waiting` is in order of deadline.

    Several queues may lie end to end. Each entry then has its queue's `capacity`, and its first position in
    `heads`.
    """
    ahead = waiting.cumsum() - waiting
    if heads is not None:
        ahead = ahead - ahead[heads]
    return np.asarray(np.minimum(np.maximum(capacity - ahead, 0), waiting))


def within_capacity(work: Floats, capacity: Floats) -> Floats:
    """What each slot serves when work waits only for room."""
    return np.asarray(np.maximum(work - np.diff(queued(work, capacity), prepend=0), 0))


def queued(work: Floats, capacity: Floats | float) -> Floats:
    """What is then waiting at each slot's end. Slots are the last axis."""
    excess = (work - capacity).cumsum(axis=-1)
    return np.asarray(excess - np.minimum(np.minimum.accumulate(excess, axis=-1), 0))
