"""What jobs come to in each slot, by series: the load, and the readings of a site whose jobs are held."""

from collections.abc import Mapping, Sequence

import numpy as np

from upmrd.forecast.job_lengths import limit_of
from upmrd.model.arrays import Floats, Ints
from upmrd.model.jobs import OTHER_ACCOUNTS, Hold, Job, JobKey, spread
from upmrd.model.slots import Slots

JOB_READINGS = ("served", "held", "backlog", "unheld", "reward", "waited", "longest_wait", "late")
"""In machine-hours, but `reward` is money, `waited` is those times hours held, and `longest_wait` hours."""
IN_MACHINE_HOURS = ("served", "held", "backlog", "unheld", "waited", "late")

Holds = Mapping[JobKey, Hold]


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


def job_work(
    jobs: Sequence[Job], holds: Holds, slots: Slots, columns: Sequence[str], now: float
) -> dict[str, Floats]:
    """Each of the `JOB_READINGS`. Work counts in the slot in which it runs, so it is soon final."""
    edges, width, series = slots.edges, len(columns) + 1, series_of(jobs, columns)
    machines = np.array([job.machines for job in jobs], dtype=float)
    starts = np.array([np.inf if job.started_at is None else job.started_at for job in jobs], dtype=float)
    ends = starts + [np.inf if job.run_seconds is None else job.run_seconds for job in jobs]
    ends = np.minimum(ends, np.maximum(now, starts))
    waits, rates, is_late = np.zeros((3, len(jobs)))
    for number, job in enumerate(jobs if holds else ()):
        if (hold := holds.get(job.key)) and (seconds := hold_seconds(job, hold)):
            waits[number], rates[number] = seconds, hold.reward_per_machine_hour
            is_late[number] = hold.held_at + seconds > hold.due_at

    def running(weights: Floats | float, earlier: Floats | float = 0.0) -> Floats:
        return spread(edges, starts - earlier, ends - earlier, machines * weights, series, width)

    longest = np.zeros((slots.count, width))
    begins = (waits > 0) & (edges[0] <= starts) & (starts < edges[-1])
    rows = np.searchsorted(edges, starts[begins], "right") - 1
    np.maximum.at(longest, (rows, series[begins]), waits[begins] / 3600)
    tables = {
        "served": running(1.0),
        "held": running((waits > 0).astype(float)),
        "backlog": _waiting(jobs, starts, machines, edges, series, width),
        "unheld": running(1.0, waits),
        "reward": running(rates),
        "waited": running(waits / 3600),
        "longest_wait": longest,
        "late": running(is_late),
    }
    return {name: table[:, :-1] for name, table in tables.items()}


def _waiting(
    jobs: Sequence[Job], starts: Floats, machines: Floats, edges: Floats, series: Ints, width: int
) -> Floats:
    """At each slot's end, by the jobs' time limits."""
    ready = np.array([np.inf if job.ready_at is None else job.ready_at for job in jobs], dtype=float)
    step = edges[1] - edges[0]
    firsts, stops = (edges[0] + np.floor((one - edges[0]) / step) * step for one in (ready, starts))
    return spread(edges, firsts, stops, machines * [limit_of(job) for job in jobs] / step, series, width)
