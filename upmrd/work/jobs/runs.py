"""Cutting jobs into runs, each of which took the same machines without a break."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.jobs import Job
from upmrd.work.jobs.waits import Waits

_Row = tuple[float, float, float, float, float, float]


class Runs(NamedTuple):
    """`owners` are the jobs' places. `earning` is the part of `machines` on which a hold can pay."""

    owners: Ints
    begins: Floats
    stops: Floats
    ran_before: Floats
    paused_before: Floats
    machines: Floats
    earning: Floats


def unbroken_runs(jobs: Sequence[Job], starts: Floats, machines: Floats, record: Waits) -> Runs:
    """A run that lasts as long as its job does stops at infinity."""
    broken, is_whole = record.pauses.keys() | record.suspensions, np.ones(len(jobs), dtype=bool)
    cut = [number for number, job in enumerate(jobs) if job.spans or (broken and job.key in broken)]
    is_whole[cut] = False
    rows = [
        (number, *row)
        for number in cut
        for row in (_spans if jobs[number].spans else _between_breaks)(jobs[number], record)
    ]
    none = np.zeros(len(jobs))
    whole = np.array([np.arange(len(jobs)), starts, none + np.inf, none, none, machines, machines])
    owners, *rest = np.hstack([whole[:, is_whole], np.array(rows, dtype=float).reshape(-1, 7).T])
    return Runs(owners.astype(np.int64), *rest)


def _between_breaks(job: Job, record: Waits) -> Iterator[_Row]:
    if (begin := job.started_at) is None:
        return
    ran = paused = 0.0
    for since, until, is_pause in [*record.breaks(job.key), (math.inf, math.inf, False)]:
        stop = max(since, begin)
        yield begin, stop, ran, paused, job.machines, job.machines
        if until == math.inf:
            return
        ran, begin = ran + stop - begin, max(until, stop)
        paused += (begin - stop) * is_pause


def _spans(job: Job, record: Waits) -> Iterator[_Row]:
    """A hold pays on no more machines than the job had asked for then."""
    hold, pauses, ran = record.holds.get(job.key), record.pauses.get(job.key, ()), 0.0
    most = (hold and hold.machines) or math.inf
    for start, end, machines, earns in job.spans:
        paused = sum(max(min(one.ends_at, start) - one.stopped_at, 0.0) for one in pauses)
        yield start, end, ran, paused, machines, min(machines, most) * earns
        ran += end - start
