"""A real scheduler's jobs as they would have run under upmrd's orders, which never reach it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from upmrd.model.jobs import HoldOrders, Job, JobKey, PauseOrders
from upmrd.model.tenant import MAX_DEADLINE_HOURS
from upmrd.store.store import PoolStore
from upmrd.work.jobs.feed import JobSupply
from upmrd.work.jobs.waits import Waits

_LONGEST_DELAY = timedelta(hours=MAX_DEADLINE_HOURS)
# After a longer gap between looks, only the accounts can tell when a job ended.
_LONGEST_GAP = timedelta(minutes=1)


class ShadowScheduler:
    """Each job runs later by its own waits, and no other job moves. Every job is taken to be pausable."""

    def __init__(self, real: JobSupply, store: PoolStore) -> None:
        self._real, self._store, self._waits = real, store, Waits()
        self._jobs: dict[JobKey, Job] = {}
        self._released: set[JobKey] = set()
        self._shut_at = math.inf
        self._looked_at: datetime | None = None

    def job_queue(self, now: datetime) -> Sequence[Job]:
        seconds, last, jobs = now.timestamp(), self._looked_at, self._jobs
        present = {job.key: job for job in self._real.job_queue(now)}
        for key in jobs.keys() - present.keys():
            if (began := (job := jobs.pop(key)).started_at) is not None:
                jobs[key] = replace(job, run_seconds=job.run_seconds or max(seconds - began, 0.0))
        if last is None or now - last > _LONGEST_GAP:
            ended = self._real.job_history(last or now - _LONGEST_DELAY, now)
            jobs |= {job.key: job for job in ended if job.run_seconds is not None}
        jobs |= present
        self._waits.read(self._store, (last - _LONGEST_GAP).timestamp() if last else -math.inf)
        queue = [job for job in self._delayed(jobs.values(), seconds) if job.run_seconds is None]
        self._jobs, self._looked_at = {job.key: jobs[job.key] for job in queue}, now
        self._released &= self._jobs.keys()
        return queue

    def job_history(self, since: datetime, now: datetime) -> Sequence[Job]:
        jobs = self._delayed(self._real.job_history(since, now), now.timestamp())
        return [job for job in jobs if job.started_at is not None]

    def hold_jobs(self, orders: HoldOrders, now: datetime) -> None:
        self._released.update(job.key for job in orders.release)
        self._shut_at = min(self._shut_at, now.timestamp()) if orders.lease_seconds else math.inf

    def pause_jobs(self, orders: PauseOrders, now: datetime) -> None:
        """The dispatcher has stored them, and that is all."""

    def _delayed(self, jobs: Iterable[Job], now: float) -> Iterable[Job]:
        for job in jobs:
            hold, pauses = self._waits.holds.get(job.key), self._waits.pauses.get(job.key, [])
            is_new = job.submitted_at >= self._shut_at and job.key not in self._released
            if hold.released_at is None if hold else is_new:
                yield job.as_run(None, None, gated=True, pausable=True)
                continue
            began = job.started_at
            if hold and hold.released_at and began is not None:
                delay = max(hold.released_at - max(hold.held_at, hold.blocked_until), 0.0)
                began = max(began + delay, hold.released_at)
            if began is None or began > now:
                yield job.as_run(None, None, pausable=True)
                continue
            is_paused = bool(pauses) and pauses[-1].resumed_at is None
            ran = job.as_run(began, job.run_seconds)
            if is_paused or self._waits.end_of(ran) > now:
                ran = job.as_run(began, None, pausable=not job.suspended, paused=is_paused)
            yield replace(ran, suspended=True) if job.suspended else ran
