"""The jobs that have started, kept so that each slot works only on those that are new."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.jobs import Job, JobKey, is_endless, ready_at
from upmrd.work.jobs.arrivals import MOST_DAYS
from upmrd.work.jobs.lengths import PastLengths, limit_of

_SPARE_SECONDS = 28 * 86_400


class JobHistory:
    """`lengths` are of the jobs that have ended, and `runs` of those that did in the last weeks."""

    def __init__(self) -> None:
        self.running: dict[JobKey, Job] = {}
        self.whole_from = -math.inf
        """Of the jobs that came before then, the scheduler has forgotten some. The rest are no sample."""
        self._last_told: dict[int, Job] = {}
        self._told_at = -math.inf
        self._forget()

    def take_in(
        self, jobs: Sequence[Job], queue: Sequence[Job], now: float, end_of: Callable[[Job], float]
    ) -> None:
        """Later word of a job replaces earlier word."""
        present, ended, is_revised = {job.key for job in queue}, {}, False
        # A plugin may give the same objects again for the day that is read again.
        taken = self._last_told if self._ended.keys().isdisjoint(present) else {}
        fresh = [job for job in jobs if id(job) not in taken or job.run_seconds is None]
        self._last_told = dict(zip(map(id, jobs), jobs, strict=True))
        heard = {job.key: job for job in (*queue, *fresh) if job.started_at is not None}
        for key, told in (self.running | heard).items():
            job = _gone(told, now, self._told_at) if told.run_seconds is None and key not in present else told
            if (known := self._ended.get(key)) is job or (known and known == job):
                continue
            is_revised |= self._ended.pop(key, None) is not None
            if job.run_seconds is None:
                self.running[key] = job
            else:
                self.running.pop(key, None)
                ended[key] = job
        new = sorted(((end_of(job), job) for job in ended.values()), key=lambda pair: (pair[0], pair[1].id))
        if is_revised or (new and self._ends and new[0][0] < self._ends[-1]):
            kept = [pair for pair in zip(self._ends, self._jobs, strict=True) if pair[1].key in self._ended]
            new = sorted([*kept, *new], key=lambda pair: (pair[0], pair[1].id))
            self._forget()
        self._add(new)
        self._told_at = now

    def forget_before(self, instant: float) -> None:
        """Only once there is enough to forget."""
        if self._ends and self._ends[0] < instant - _SPARE_SECONDS:
            kept = list(zip(self._ends, self._jobs, strict=True))[bisect_right(self._ends, instant) :]
            self._forget()
            self._add(kept)
            self._last_told = {}

    def since(self, instant: float) -> list[Job]:
        """Those that have run since then."""
        return [*self._jobs[bisect_right(self._ends, instant) :], *self.running.values()]

    def __contains__(self, key: JobKey) -> bool:
        return key in self.running or key in self._ended

    @property
    def known_from(self) -> float:
        return max(self.first_came, self.whole_from)

    @property
    def first_came(self) -> float:
        """Minus infinity if there has been no job, as all time is then known to be idle."""
        first = min([self._first_came, *(job.submitted_at for job in self.running.values())])
        return first if first < math.inf else -math.inf

    def _forget(self) -> None:
        self._ended: dict[JobKey, Job] = {}
        self._ends: list[float] = []
        self._jobs: list[Job] = []
        self._past, self._first_came, self.runs = PastLengths(), math.inf, np.zeros((3, 0))
        self.lengths = self._past.with_more(())

    def _add(self, ended: Sequence[tuple[float, Job]]) -> None:
        jobs = [job for _, job in ended]
        self._ends += [end for end, _ in ended]
        self._jobs += jobs
        self._ended |= {job.key: job for job in jobs}
        self._first_came = min([self._first_came, *(job.submitted_at for job in jobs)])
        self.lengths = self._past.with_more(jobs)
        if jobs:
            recent = len(self._ends) - bisect_right(self._ends, self._ends[-1] - MOST_DAYS * 86_400 - 1)
            new = runs_of(jobs[-recent:])
            self.runs = np.hstack([self.runs, new[:, new[0] >= self.whole_from]])[:, -recent:]


def runs_of(ended: Sequence[Job]) -> Floats:
    """A row each for when the jobs came, their seconds and their machines. Services are left out."""
    rows = [(ready_at(job), job.run_seconds, job.machines) for job in ended if not is_endless(job)]
    return np.array(rows, float).reshape(-1, 3).T


def _gone(job: Job, now: float, seen_at: float) -> Job:
    """Its end has not reached the accounts, and in a runaway job's case never will."""
    seconds = now - (job.started_at or 0) if job.elapsed_seconds is None else job.elapsed_seconds
    spans = tuple(one._replace(end=max(min(one.end, seen_at), one.start)) for one in job.spans)
    return replace(job, run_seconds=min(max(seconds, 0), limit_of(job)), spans=spans)
