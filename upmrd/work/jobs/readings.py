"""What jobs come to in each slot, by series: the load, and the readings of a site whose jobs are held."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.jobs import OTHER_ACCOUNTS, Hold, Job, ready_at, spread
from upmrd.model.slots import Slots
from upmrd.work.jobs.lengths import limit_of
from upmrd.work.jobs.runs import unbroken_runs
from upmrd.work.jobs.waits import Waits

JOB_READINGS = (
    *("served", "held", "backlog", "unheld", "reward", "waited", "longest_wait", "late"),
    *("paused", "credit"),
)
"""Machine-hours, but `reward` and `credit` are money, `waited` those times hours, `longest_wait` hours."""
IN_MACHINE_HOURS = ("served", "held", "backlog", "unheld", "waited", "late")
# The scheduler's clock may be this far behind, so only a larger shortfall shows a suspension.
_CLOCK_SKEW_SECONDS = 60


def series_of(jobs: Sequence[Job], columns: Sequence[str]) -> Ints:
    """Each job's place among the series. It is the place after the last for a job that is in none."""
    places = {name: place for place, name in enumerate(columns)}
    rest = places.get(OTHER_ACCOUNTS, len(columns))
    return np.array([places.get(job.account, rest) for job in jobs], dtype=np.int64)


def hold_seconds(job: Job, hold: Hold | None) -> float:
    """A job that started before its release, as when a lease ran out, was held only until then."""
    if hold is None or job.started_at is None:
        return 0.0
    return max(min(hold.released_at or job.started_at, job.started_at) - hold.held_at, 0.0)


def delay_seconds(job: Job, hold: Hold) -> float:
    """The part of its hold in which nothing else kept the job waiting. Without any, it earns nothing."""
    ended_at = hold.held_at + hold_seconds(job, hold)
    return 0.0 if ready_at(job) > ended_at else max(ended_at - max(hold.held_at, hold.blocked_until), 0.0)


def job_work(
    jobs: Sequence[Job],
    record: Waits,
    slots: Slots,
    columns: Sequence[str],
    now: float,
    *,
    only_unheld: bool = False,
) -> dict[str, Floats]:
    """Each of the `JOB_READINGS`. Work counts in the slot in which it runs, so it is soon final."""
    edges, width, series = slots.edges, len(columns) + 1, series_of(jobs, columns)
    rows = [
        (
            job.machines,
            np.inf if job.started_at is None else job.started_at,
            np.inf if job.spans else job.run_seconds or _run_seconds(job, now),
        )
        for job in jobs
    ]
    machines, starts, lengths = np.fromiter(chain.from_iterable(rows), float).reshape(-1, 3).T
    waits, shares, rates, is_late = np.zeros((4, len(jobs)))
    paid_lengths, holds = lengths.copy(), record.holds
    for number in [number for number, job in enumerate(jobs) if job.key in holds]:
        if seconds := hold_seconds(job := jobs[number], hold := holds[job.key]):
            waits[number] = wait = delay_seconds(job, hold)
            is_late[number] = hold.held_at + seconds > hold.due_at
            shares[number], rates[number] = hold.paid_share * (wait > 0), hold.reward_per_machine_hour
            if hold.limit_seconds and (job.limit_seconds or np.inf) > hold.limit_seconds:
                paid_lengths[number] = min(lengths[number], hold.limit_seconds)
    runs = unbroken_runs(jobs, starts, machines, record)
    owners, pauses = runs.owners, record.pauses_of(jobs)
    paused = np.array([number for number, _ in pauses], dtype=np.int64)
    terms = [
        (one.stopped_at, min(one.ends_at, now), one.due_at, one.machines, one.credit_per_machine_hour)
        for _, one in pauses
    ]
    stopped_at, resumed_at, due_at, paused_machines, credits = np.array(terms, dtype=float).reshape(-1, 5).T
    is_late[paused[resumed_at > due_at]] = True

    def stopped(weights: Floats | float) -> Floats:
        return spread(edges, stopped_at, resumed_at, paused_machines * weights, series[paused], width)

    def running(rates: Floats, seconds: Floats = lengths, earlier: Floats | float = 0.0) -> Floats:
        ends = np.minimum(np.minimum(runs.stops, now), runs.begins + seconds[owners] - runs.ran_before)
        return spread(edges, runs.begins - earlier, ends - earlier, rates, series[owners], width)

    unheld = running(runs.machines, earlier=waits[owners] + runs.paused_before)
    if only_unheld:
        return {"unheld": unheld[:, :-1]}
    longest = np.zeros((slots.count, width))
    begun = (waits > 0) & (edges[0] <= starts) & (starts < edges[-1])
    begun_in = np.searchsorted(edges, starts[begun], "right") - 1
    np.maximum.at(longest, (begun_in, series[begun]), waits[begun] / 3600)
    tables = {
        "served": running(runs.machines),
        "held": running(runs.earning * shares[owners], paid_lengths),
        "backlog": _waiting(jobs, starts, machines, edges, series, width),
        "unheld": unheld,
        "reward": running(runs.earning * (shares * rates)[owners], paid_lengths),
        "waited": running(runs.machines * (waits / 3600)[owners]),
        "longest_wait": longest,
        "late": running(runs.machines * is_late[owners]),
        "paused": stopped(1.0),
        "credit": stopped(credits),
    }
    return {name: table[:, :-1] for name, table in tables.items()}


def _run_seconds(job: Job, now: float) -> float:
    """Infinite for a job that has run without a break up to `now`."""
    if job.run_seconds is not None:
        return job.run_seconds
    if job.elapsed_seconds is None or job.elapsed_seconds > now - (job.started_at or 0) - _CLOCK_SKEW_SECONDS:
        return np.inf
    return job.elapsed_seconds


def _waiting(
    jobs: Sequence[Job], starts: Floats, machines: Floats, edges: Floats, series: Ints, width: int
) -> Floats:
    """At each slot's end, by the jobs' time limits."""
    ready = np.array([np.inf if job.ready_at is None else job.ready_at for job in jobs], dtype=float)
    step = edges[1] - edges[0]
    firsts, stops = (edges[0] + np.floor((one - edges[0]) / step) * step for one in (ready, starts))
    return spread(edges, firsts, stops, machines * [limit_of(job) for job in jobs] / step, series, width)
