"""A backtest's pool of jobs: its log run under the engine's guides, beside the same with no waits."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from upmrd.config.settings import Pool, Settings
from upmrd.model.arrays import Floats, Mask
from upmrd.model.errors import InputError
from upmrd.model.jobs import Job, ready_at, spread
from upmrd.model.slots import Slots
from upmrd.model.times import local_time, unix
from upmrd.records.jobs import BacktestJob, JobWaits, ShownPause
from upmrd.store.store import Store
from upmrd.work.jobs.dispatched_cluster import DispatchedCluster
from upmrd.work.jobs.feed import JobFeed
from upmrd.work.jobs.readings import delay_seconds, hold_seconds, job_work, series_of
from upmrd.work.jobs.simulated_scheduler import EasyCluster


@dataclass(frozen=True)
class JobResults:
    """`jobs` are made on demand. `estimated_requests` are a daemon's baseline, by cycle and slot."""

    jobs: Iterable[BacktestJob]
    pauses: list[ShownPause]
    waits: JobWaits
    estimated_requests: list[Floats]


class SimulatedScheduler:
    def __init__(
        self, settings: Settings, pool: Pool, feed: JobFeed, store: Store, start: datetime, end: datetime
    ) -> None:
        if pool.workload.forecast == "given":
            key = pool.key("workload.forecast")
            raise InputError(f'{key}: a backtest never shows jobs ahead of time; use "seasonal"')
        self._pool, self._zone, self._span = pool, settings.cycle.timezone, (unix(start), unix(end))
        log, unheld = feed.simulated(end)
        self._baseline = np.array([job.started_at for job in unheld])
        self._seconds, self._machines = np.array([(job.run_seconds, job.machines) for job in log], float).T
        self._series = series_of(log, pool.roster.columns)
        cluster = EasyCluster(log, pool.fleet.machines)
        self.dispatched = DispatchedCluster(cluster, store, pool.name, unix(start) - 1e-3, lambda job: True)
        self._ended: list[Job] = []
        self._ended_by: list[float] = []

    def job_queue(self, now: datetime) -> Sequence[Job]:
        return self.dispatched.job_queue(now)

    def job_history(self, since: datetime, now: datetime) -> Sequence[Job]:
        cluster = self.dispatched.cluster
        self._ended += map(cluster.ran, cluster.ended[len(self._ended) :])
        self._ended_by += [cluster.now] * (len(self._ended) - len(self._ended_by))
        return self._ended[bisect_left(self._ended_by, since.timestamp()) :]

    def unheld_requests(self, slots: Slots) -> Floats:
        ends, width = self._baseline + self._seconds, len(self._pool.roster.columns) + 1
        near = (ends > unix(slots.start)) & (self._baseline < unix(slots.end))
        runs = self._baseline[near], ends[near], self._machines[near], self._series[near]
        return spread(slots.edges, *runs, width)[:, :-1] * self._pool.fleet.requests_per_machine_hour

    def finish(self, cycles: Sequence[Slots]) -> JobResults:
        (ran, record), pool, zone, (start, end) = self.dispatched.finish(), self._pool, self._zone, self._span
        tenants = dict(zip(pool.roster.column_of.tolist(), pool.roster.names, strict=True))
        came = np.array([ready_at(job) for job in ran])
        listed = (came < end) & ((came >= start) | (np.array(list(map(record.end_of, ran))) > start))
        jobs, outcomes, pauses, held_seconds = [], [], [], []
        for number in np.flatnonzero(listed).tolist():
            jobs.append(job := ran[number])
            own = [ShownPause.of(one, pool.name, zone, start, end) for one in record.pauses.get(job.key, ())]
            released, reward = job.submitted_at, sum(one.credit for one in own)
            if (hold := record.holds.get(job.key)) and (seconds := hold_seconds(job, hold)):
                released = hold.held_at + seconds
                if delay_seconds(job, hold):
                    reward += hold.reward_per_machine_hour * job.machines * (job.run_seconds or 0.0) / 3600
                held_seconds.append(seconds)
            pauses += own
            outcomes.append((number, released, reward))
        rows = (
            BacktestJob(
                id=job.id,
                tenant=tenants.get(int(self._series[number]), job.account),
                submitted=local_time(job.submitted_at, zone),
                released=local_time(released, zone),
                started=local_time(job.started_at or 0.0, zone),
                baseline_started=local_time(self._baseline[number], zone),
                reward=reward,
                pool=pool.name,
            )
            for job, (number, released, reward) in zip(jobs, outcomes, strict=True)
        )
        inside, took_part = listed & (came >= start), np.zeros(len(ran), dtype=bool)
        took_part[list(self.dispatched.took_part)] = True
        added = np.array([job.started_at for job in ran]) - self._baseline

        def mean_minutes(chosen: Mask) -> float:
            return float(added[chosen].mean()) / 60 if chosen.any() else 0.0

        per_hour = pool.fleet.requests_per_machine_hour
        work = [job_work(jobs, record, cycle, pool.roster.columns, math.inf) for cycle in cycles]
        unheld_hours = sum(float(self.unheld_requests(cycle).sum()) for cycle in cycles) / per_hour
        busy = np.diff(np.clip([self._baseline, self._baseline + self._seconds], start, end), axis=0)
        waits = JobWaits(
            jobs=int(inside.sum()),
            jobs_taking_part=int((inside & took_part).sum()),
            held_jobs=len(held_seconds),
            mean_hold_minutes=sum(held_seconds) / max(len(held_seconds), 1) / 60,
            longest_hold_minutes=max(held_seconds, default=0.0) / 60,
            added_wait_minutes_taking_part=mean_minutes(inside & took_part),
            added_wait_minutes_others=mean_minutes(inside & ~took_part),
            utilisation=float(busy[0] @ self._machines) / (end - start) / pool.fleet.machines,
            paused_jobs=len(record.pauses),
            pauses=len(pauses),
            paused_machine_hours=sum(one.machine_hours for one in pauses),
            unfinished_machine_hours=round(unheld_hours - sum(float(one["served"].sum()) for one in work), 6),
        )
        return JobResults(rows, pauses, waits, [one["unheld"].sum(axis=1) * per_hour for one in work])
