"""Whether a hold earns its reward: only if the job would otherwise have started. No I/O and no clock."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate

from upmrd.forecast.job_lengths import JobLengths
from upmrd.model.jobs import Hold, Job, JobKey, ready_at
from upmrd.records.jobs import HoldGuide

_CRUMB = 1e-9


def void(hold: Hold) -> Hold:
    """One of no length, which lets its job go at once."""
    return replace(hold, until=hold.held_at, due_at=hold.held_at)


def reviewed(hold: Hold, job: Job) -> Hold:
    """After what its user has done to a job that has not started. The same object if that changes nothing."""
    if (job.urgent or job.account != hold.account) and hold.until > hold.held_at:
        return void(hold)
    if (job.ready_at is None or job.blocked) and hold.blocked_until < math.inf:
        hold = replace(hold, blocked_until=math.inf)
    if hold.machines and hold.machines / job.machines < hold.paid_share:
        hold = replace(hold, paid_share=hold.machines / job.machines)
    return hold


def newly_delayed(
    holds: Mapping[JobKey, Hold],
    queue: Sequence[Job],
    gated: Mapping[JobKey, Job],
    guide: HoldGuide,
    now: float,
) -> Iterator[Hold]:
    """The holds of jobs that would be starting now, had none been held.

    The waiting jobs take the free machines in the order in which they became ready, each if it fits. A job
    could also have had the machines of those that have overtaken it.
    """
    held = [hold for hold in holds.values() if hold.until > now and hold.released_at is None]
    delayed = {hold.key: hold for hold in held if hold.blocked_until < math.inf}
    if len(delayed) == len(held):
        return
    # Those that would have started earlier would still be running, for their likely lengths.
    lengths = JobLengths(guide.lengths).seconds([gated[key] for key in delayed], now).mean(axis=1).tolist()
    free = guide.fleet - sum(
        gated[key].machines
        for (key, hold), seconds in zip(delayed.items(), lengths, strict=True)
        if max(hold.blocked_until, hold.held_at) + seconds > now
    )
    if free < _CRUMB:
        return
    running = sorted((job for job in queue if job.started_at is not None and not job.suspended), key=ready_at)
    came, taken = list(map(ready_at, running)), [0.0, *accumulate(job.machines for job in running)]
    waiting = (job for job in queue if job.started_at is None and job.ready_at is not None)
    for job in sorted(waiting, key=ready_at):
        if (room := free - taken[bisect_right(came, ready_at(job))]) < _CRUMB:
            return
        if min(job.machines, guide.fleet) <= room + _CRUMB and not job.blocked and job.key not in delayed:
            free -= job.machines
            if (hold := holds.get(job.key)) and hold.until > now and hold.released_at is None:
                yield replace(hold, blocked_until=now)
