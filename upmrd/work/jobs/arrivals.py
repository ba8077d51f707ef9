"""The machines that jobs which have yet to come will take, if they come as in the last weeks."""

from collections.abc import Sequence

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.jobs import Job, ready_at, spread
from upmrd.model.slots import Slots
from upmrd.model.times import unix

_MOST_DAYS = 28
_HOURS_IN_WEEK = 168


def coming_machines(ended: Sequence[Job], horizon: Slots) -> Floats:
    """Work comes by the time of day and the day of the week, and lasts as jobs have lasted."""
    start = unix(horizon.start)
    rows = [(ready_at(job), job.run_seconds, job.machines) for job in ended]
    came, seconds, machines = np.array(rows, dtype=float).reshape(-1, 3).T
    recent = (start - _MOST_DAYS * 86_400 <= came) & (came < start)
    came, seconds, machines = came[recent], seconds[recent], machines[recent]
    if not (work := machines * seconds).any():
        return np.zeros(horizon.count)
    days = max((start - came.min()) / 86_400, 1.0)
    hour = ((came - start) // 3600 % _HOURS_IN_WEEK).astype(np.int64)
    by_hour = np.bincount(hour % 24, work, 24) / 3600 / days
    by_day = np.bincount(hour // 24, work, 7) * 7 / work.sum() if days >= 7 else np.ones(7)
    ahead = (np.arange(horizon.count) * horizon.hours).astype(np.int64) % _HOURS_IN_WEEK
    arriving = by_hour[ahead % 24] * by_day[ahead // 24]
    # A job comes half-way through its slot, on average.
    edges = 60.0 * horizon.minutes * (np.arange(horizon.count + 1) - 0.5)
    lasting = spread(edges, 0 * seconds, seconds, machines, np.zeros(len(work), dtype=np.int64), 1)[:, 0]
    return np.convolve(arriving, lasting * 3600 / work.sum())[: horizon.count]
