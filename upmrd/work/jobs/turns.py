"""The order in which waiting jobs are timed and released."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from upmrd.model.jobs import Hold, Holds, Job, JobKey
from upmrd.work.jobs.releases import MARGIN_SECONDS


def in_order(job: Job) -> tuple[float, int, str]:
    """Task 9 comes before task 10."""
    return job.submitted_at, len(job.id), job.id


def taking_turns(jobs: Sequence[Job]) -> list[int]:
    """Their places, for a round that cannot take them all: by turns of accounts, and of their submissions.

    So no job waits behind another's array, and an array's own tasks stay in order.
    """
    places = list(range(len(jobs)))
    for whose in (
        lambda job: (job.account, job.submitted_at, job.id.partition("_")[0]),
        lambda job: job.account,
    ):
        taken, turns = Counter[object](), {}
        for place in places:
            taken[owner := whose(jobs[place])] += 1
            turns[place] = taken[owner]
        places.sort(key=turns.__getitem__)
    return places


def in_batches(holds: Sequence[Hold], gated: Mapping[JobKey, Job], most_machines: float) -> list[list[Hold]]:
    """Of like jobs."""
    batches: list[list[Hold]] = []
    filling: dict[object, list[Hold]] = {}
    for hold in holds:
        job = gated[hold.key]
        shape = job.account, job.machines, job.limit_seconds, job.pausable
        kind = shape, hold.held_at, hold.due_at // MARGIN_SECONDS
        if not 0 < len(filling.get(kind, ())) < most_machines // job.machines:
            filling[kind] = []
            batches.append(filling[kind])
        filling[kind].append(hold)
    return batches


def in_turn(timed: Holds, holds: Holds, gated: Mapping[JobKey, Job]) -> Iterator[Hold]:
    """Like jobs that came together share out their release times in order.

    Slurm starts no task of an array while an earlier one is gated, and would then start both at once.
    """
    if not timed:
        return
    submitted, alike = {hold.submitted_at for hold in timed.values()}, defaultdict(list)
    for hold in holds.values():
        if hold.submitted_at in submitted and hold.released_at is None and hold.due_at > hold.held_at:
            job = gated[hold.key]
            alike[job.submitted_at, job.account, job.machines, job.limit_seconds, hold.due_at].append(job)
    for jobs in alike.values():
        some = [holds[job.key] for job in sorted(jobs, key=in_order)]
        for hold, until in zip(some, sorted(one.until for one in some), strict=True):
            if hold.until != until:
                yield replace(hold, until=until)
