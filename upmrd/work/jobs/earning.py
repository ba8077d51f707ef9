"""Whether a hold earns its reward: only if the job would otherwise have started. No I/O and no clock."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate

from upmrd.model.jobs import Hold, Job, JobKey, ready_at, wants_machines
from upmrd.records.jobs import HoldGuide
from upmrd.work.jobs.lengths import JobLengths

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
    holds: Mapping[JobKey, Hold], queue: Sequence[Job], guide: HoldGuide, now: float
) -> Iterator[Hold]:
    """The holds of jobs that would be starting now, had none been held. `holds` include released jobs'.

    The waiting jobs take the free machines in the order in which they became ready, each if it fits. A job
    could also have had the machines of those that have overtaken it.
    """
    since = {
        key: max(one.blocked_until, one.held_at) for key, one in holds.items() if one.blocked_until < math.inf
    }
    if len(since) == len(holds):
        return
    # A job that upmrd delayed takes machines when it would have run, and not when it does.
    delayed = [job for job in queue if job.key in since]
    left_seconds = JobLengths(guide.lengths).seconds(delayed, now).mean(axis=1).tolist()
    free = guide.fleet - sum(
        job.machines
        for job, seconds in zip(delayed, left_seconds, strict=True)
        if seconds > (job.started_at or now) - since[job.key]
    )
    if free < _CRUMB:
        return
    others = sorted((job for job in queue if wants_machines(job) and job.key not in since), key=ready_at)
    running = [job for job in others if job.started_at is not None]
    came, taken = list(map(ready_at, running)), [0.0, *accumulate(job.machines for job in running)]
    for job in (one for one in others if one.started_at is None and not one.blocked):
        if (room := free - taken[bisect_right(came, ready_at(job))]) < _CRUMB:
            return
        if min(job.machines, guide.fleet) <= room + _CRUMB:
            free -= job.machines
            if (hold := holds.get(job.key)) and hold.until > now and hold.released_at is None:
                yield replace(hold, blocked_until=now)
