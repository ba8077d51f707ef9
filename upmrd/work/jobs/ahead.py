"""The jobs that a plan is tried on: those that are there now, and then past weeks' over again."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from upmrd import tuning
from upmrd.forecast.weeks import HISTORY_WEEKS, PAST_PERIODS
from upmrd.model.jobs import Job, JobsAhead, is_endless, ready_at, wants_machines
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.work.jobs.feed import JobsNow

_DAY_SECONDS, _WEEK_SECONDS = 86_400, 7 * 86_400


def jobs_ahead(
    view: JobsNow,
    given: Sequence[Job] | None,
    slots: Slots,
    now: float,
    fleet: float,
    can_pause: bool,
    any_job: bool,
) -> JobsAhead:
    """A `given` log holds the future itself. Unless `any_job` may be paused, as many may as now say so."""
    began, end = min(unix(slots.start), now), unix(slots.end)
    known = _with_lengths(view, now)
    if given is None:
        present = [job for job in known if job.started_at is None or view.waits.end_of(job) > began]
        past = [job for job in known if ready_at(job) >= view.history.whole_from and not is_endless(job)]
        first = [*present, *_repeated(past, now, slots, 0)]
        count = min(max(tuning.MOST_JOBS_TRIED // (len(first) or 1), 1), PAST_PERIODS)
        periods = [first, *([*present, *_repeated(past, now, slots, one)] for one in range(1, count))]
    else:
        periods = [[job for job in given if view.waits.end_of(job) > began and ready_at(job) < end]]
    shares = None if any_job else _pausable_shares(view.queue)
    keys = {job.key for job in periods[0] if job.submitted_at < began}
    return JobsAhead(
        began,
        tuple(sorted(_as_tried(one, began, fleet, shares), key=ready_at) for one in periods),
        view.history.runs,
        view.history.lengths.shares,
        can_pause,
        [one for key, one in view.waits.holds.items() if key in keys and (one.released_at or now) < began],
        [
            replace(one, resumed_at=min(one.ends_at, began - 1))
            for key in keys & view.waits.pauses.keys()
            for one in view.waits.pauses[key]
            if one.paused_at < began - 1
        ],
    )


def _with_lengths(view: JobsNow, now: float) -> list[Job]:
    """One that has not ended is given its likely length. One that someone else keeps waiting is left out."""
    ended = [job for job in view.history.since(-math.inf) if job.run_seconds is not None]
    present = list(filter(wants_machines, view.queue))
    seen, left = {job.key for job in ended}, view.history.lengths.seconds(present, now).mean(axis=1)
    return ended + [
        replace(job, run_seconds=max(now - (job.started_at or now), 0) + seconds, spans=())
        for job, seconds in zip(present, left.tolist(), strict=True)
        if job.key not in seen
    ]


def _repeated(known: Sequence[Job], now: float, slots: Slots, number: int) -> Iterator[Job]:
    """From the latest run of weeks, or for a higher `number` an earlier one. A short history gives days."""
    span = now - min(map(ready_at, known), default=now)
    unit = _WEEK_SECONDS if span >= _WEEK_SECONDS else _DAY_SECONDS
    count = int(min(max(span // unit, 1), HISTORY_WEEKS))
    past: list[list[Job]] = [[] for _ in range(count)]
    for job in known:
        if 0 <= (place := int((ready_at(job) - now) // unit) + count) < count:
            past[place].append(job)
    end, needed = unix(slots.end), math.ceil((unix(slots.end) - now) / unit)
    stride = min(needed, max(count // PAST_PERIODS, 1))
    for ahead in range(max(int((unix(slots.start) - now) // unit) - count, 0), needed):
        place = (ahead - needed - number * stride) % count
        shift = (ahead + count - place) * unit
        for job in past[place]:
            if (came := ready_at(job) + shift) < end:
                yield Job(
                    job.id,
                    job.account,
                    job.machines,
                    came,
                    came,
                    job.limit_seconds,
                    None,
                    job.run_seconds,
                    urgent=job.urgent,
                    repeat_seconds=job.repeat_seconds,
                )


def _pausable_shares(queue: Sequence[Job]) -> dict[str, float]:
    machines, pausable = Counter[str](), Counter[str]()
    for job in [job for job in queue if not job.urgent]:
        machines[job.account] += math.ceil(job.machines)
        pausable[job.account] += math.ceil(job.machines) * job.pausable
    return {account: pausable[account] / machines[account] for account in machines}


def _as_tried(
    jobs: Sequence[Job], began: float, fleet: float, shares: dict[str, float] | None
) -> Iterator[Job]:
    """A long log's jobs come on the hour, which takes far fewer rounds."""
    step, owed = 3600 if len(jobs) > tuning.MOST_JOBS_TRIED // PAST_PERIODS else 0, dict[str, float]()
    for job in jobs:
        came, pausable = ready_at(job), job.pausable or shares is None
        if shares and came >= began:
            whole, owed[job.account] = divmod(owed.get(job.account, 0.0) + shares.get(job.account, 0.0), 1)
            pausable = bool(whole)
        came += -came % step if step and came > began else 0
        asked = job.id, job.account, min(job.machines, fleet), job.submitted_at, came, job.limit_seconds
        yield Job(
            *asked,
            job.started_at,
            job.run_seconds,
            job.gated,
            urgent=job.urgent,
            pausable=pausable,
            repeat_seconds=job.repeat_seconds,
        )
