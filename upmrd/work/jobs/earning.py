"""Whether a hold earns its reward: only if the job would otherwise have started. No I/O and no clock."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from operator import attrgetter

from upmrd.model.jobs import Hold, Holds, Job, ready_at, wants_machines
from upmrd.records.jobs import HoldGuide
from upmrd.work.jobs.lengths import JobLengths

_CRUMB = 1e-9


def void(hold: Hold, now: float) -> Hold:
    """One that earns nothing, and lets its job go at once. Its wait still counts against the deadline."""
    until, due_at = min(hold.until, now), min(hold.due_at, now)
    return replace(hold, until=until, due_at=due_at, blocked_until=math.inf, paid_share=0.0)


def reviewed(hold: Hold, job: Job, now: float) -> Hold:
    """After what its user has done to a job that has not started. The same object if that changes nothing."""
    if (job.urgent or job.account != hold.account) and hold.paid_share:
        return void(hold, now)
    if (job.ready_at is None or job.blocked) and hold.blocked_until < math.inf:
        hold = replace(hold, blocked_until=math.inf)
    if hold.machines and hold.machines / job.machines < hold.paid_share:
        hold = replace(hold, paid_share=hold.machines / job.machines)
    return hold


def newly_delayed(
    holds: Holds, let_go: Holds, queue: Sequence[Job], guide: HoldGuide, now: float
) -> Iterator[Hold]:
    """The holds of jobs that would be starting now, had none been held. `let_go` have been released.

    The waiting jobs take the free machines in the order in which they became ready, each if it fits. A job
    could also have had the machines of those that have overtaken it.
    """
    if not (undecided := _undecided(holds, now)):
        return
    if sum(map(attrgetter("machines"), queue)) <= guide.fleet:  # There is room for all.
        ready = (job for job in queue if job.gated and wants_machines(job) and not job.blocked)
        yield from (replace(undecided[job.key], blocked_until=now) for job in ready if job.key in undecided)
        return
    since = {
        key: max(one.blocked_until, one.held_at)
        for key, one in (*holds.items(), *let_go.items())
        if one.blocked_until < math.inf
    }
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
    others = [job for job in queue if job.key not in since]
    running = sorted(
        [job for job in others if job.started_at is not None and wants_machines(job)], key=ready_at
    )
    waiting = [
        job for job in others if job.started_at is None and job.ready_at is not None and not job.blocked
    ]
    came, taken = list(map(ready_at, running)), [0.0, *accumulate(job.machines for job in running)]
    for job in sorted(waiting, key=attrgetter("ready_at")):
        if (room := free - taken[bisect_right(came, ready_at(job))]) < _CRUMB:
            return
        if min(job.machines, guide.fleet) <= room + _CRUMB:
            free -= job.machines
            if hold := undecided.get(job.key):
                yield replace(hold, blocked_until=now)


def _undecided(holds: Holds, now: float) -> Holds:
    return {
        key: one
        for key, one in holds.items()
        if one.blocked_until == math.inf and one.until > now and one.released_at is None
    }
