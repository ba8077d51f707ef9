"""A job log on a simulated scheduler, held by the daemon's own dispatcher, beside the same with no holds."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from upmrd.config.settings import Pool, Settings
from upmrd.model.arrays import Floats, Mask
from upmrd.model.errors import InputError
from upmrd.model.jobs import HoldOrders, Job, ready_at, spread
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, local_time, unix
from upmrd.plugin_host.sources import Sources
from upmrd.records.jobs import BacktestJob, JobWaits
from upmrd.store.store import Store
from upmrd.work.jobs.dispatcher import Dispatcher
from upmrd.work.jobs.readings import delay_seconds, hold_seconds, job_work, series_of
from upmrd.work.jobs.simulated_scheduler import EasyCluster, as_scheduled


class SimulatedScheduler:
    """Like a real one, it tells a job's length only once the job has ended."""

    def __init__(
        self, settings: Settings, pool: Pool, sources: Sources, store: Store, start: datetime, end: datetime
    ) -> None:
        if pool.workload.forecast == "given":
            key = pool.key("workload.forecast")
            raise InputError(f'{key}: a backtest never shows jobs ahead of time; use "seasonal"')
        self._pool, self._zone = pool, settings.cycle.timezone
        self._store, self._span = store.pool(pool.name), (unix(start), unix(end))
        self._roster = roster = pool.roster
        self._log = log = sorted(sources.job_log(end), key=ready_at)
        self._unstarted = [replace(job, started_at=None, run_seconds=None) for job in log]
        self._numbers = {job.key: number for number, job in enumerate(log)}
        self._baseline = np.array([job.started_at for job in as_scheduled(log, pool.fleet.machines)])
        self._seconds, self._machines = np.array(
            [(job.run_seconds, job.machines) for job in log], dtype=float
        ).T
        self._series = series_of(log, roster.columns)
        self._cluster = EasyCluster(log, pool.fleet.machines)
        self._cluster.run(unix(start) - 1e-3)
        self._dispatcher = Dispatcher(store, settings.control, unix(start), pool.name)
        self._accounts = {job.account for job in log}
        self._takes_part = np.zeros(len(log), dtype=bool)
        self._ended: list[Job] = []

    def run_until(self, now: datetime) -> None:
        """A round comes whenever a gated job arrives, or a held one is meant to go or may have got room."""
        while True:
            until = min(self._dispatcher.next_release, unix(now))
            if not self._cluster.run(until, to_an_end=self._dispatcher.awaits_room) and until == unix(now):
                return
            self.dispatch()

    def dispatch(self) -> None:
        cluster, guide = self._cluster, self._store.notes.hold_guide.read()
        cluster.gated_accounts = {
            one for one in self._accounts if guide and guide.terms_of(one).deadline_seconds
        }
        self._takes_part[list(cluster.gated)] = True
        while cluster.gated:
            # Rounded up, so that a job is due at its own time.
            self._dispatcher.round(self, instant_of(math.ceil(cluster.now * 1e3) / 1e3))
            if not self._dispatcher.is_behind:
                return

    def job_queue(self, now: datetime) -> Sequence[Job]:
        cluster, seen = self._cluster, self._unstarted
        return [
            *(
                replace(seen[number], started_at=cluster.started_at[number])
                for number in sorted(one for _, one in cluster.running)
            ),
            *(seen[number] for number in cluster.waiting),
            *(replace(seen[number], gated=True) for number in cluster.gated),
        ]

    def hold_jobs(self, orders: HoldOrders, now: datetime) -> None:
        self._cluster.release(self._numbers[job.key] for job in orders.release)

    def job_history(self, since: datetime, now: datetime) -> Sequence[Job]:
        cluster = self._cluster
        self._ended += [
            replace(self._log[number], started_at=cluster.started_at[number])
            for number in cluster.ended[len(self._ended) :]
        ]
        first = bisect_left(
            self._ended, since.timestamp(), key=lambda job: (job.started_at or 0) + (job.run_seconds or 0)
        )
        return self._ended[first:]

    def unheld_requests(self, slots: Slots) -> Floats:
        ends, width = self._baseline + self._seconds, len(self._roster.columns) + 1
        near = (ends > unix(slots.start)) & (self._baseline < unix(slots.end))
        runs = self._baseline[near], ends[near], self._machines[near], self._series[near]
        return spread(slots.edges, *runs, width)[:, :-1] * self._pool.fleet.requests_per_machine_hour

    def estimated_requests(self, slots: Slots) -> Floats:
        """Once it has finished: all the work of each slot in the baseline that a daemon would estimate."""
        jobs = [
            replace(job, started_at=self._cluster.started_at[number]) for number, job in enumerate(self._log)
        ]
        holds = {hold.key: hold for hold in self._store.holds.since(0)}
        unheld = job_work(jobs, holds, {}, slots, self._roster.columns, math.inf)["unheld"]
        return np.asarray(unheld.sum(axis=1) * self._pool.fleet.requests_per_machine_hour)

    def finish(self) -> tuple[list[BacktestJob], JobWaits]:
        """Runs the rest of the log, with nothing held, so that every job has its start."""
        cluster, pool, (start, end) = self._cluster, self._pool, self._span
        cluster.gated_accounts = ()
        cluster.release(list(cluster.gated))
        cluster.run(math.inf)
        holds, zone = {hold.key: hold for hold in self._store.holds.since(0)}, self._zone
        tenants = dict(zip(self._roster.column_of.tolist(), self._roster.names, strict=True))
        inside = np.array([start <= ready_at(job) < end for job in self._log])
        rows, held_seconds, added = [], [], np.zeros(len(inside))
        for number in np.flatnonzero(inside).tolist():
            job = replace(self._log[number], started_at=cluster.started_at[number])
            released, reward = job.submitted_at, 0.0
            if (hold := holds.get(job.key)) and (seconds := hold_seconds(job, hold)):
                released = hold.held_at + seconds
                if delay_seconds(job, hold):
                    reward = hold.reward_per_machine_hour * job.machines * self._seconds[number] / 3600
                held_seconds.append(seconds)
            added[number] = cluster.started_at[number] - self._baseline[number]
            row = BacktestJob(
                id=job.id,
                tenant=tenants.get(int(self._series[number]), job.account),
                submitted=local_time(job.submitted_at, zone),
                released=local_time(released, zone),
                started=local_time(cluster.started_at[number], zone),
                baseline_started=local_time(self._baseline[number], zone),
                reward=reward,
                pool=pool.name,
            )
            rows.append(row)

        def mean_minutes(chosen: Mask) -> float:
            return float(added[chosen].mean()) / 60 if chosen.any() else 0.0

        busy = (
            np.diff(np.clip([self._baseline, self._baseline + self._seconds], start, end), axis=0)
            @ self._machines
        )
        return rows, JobWaits(
            jobs=len(rows),
            jobs_taking_part=int((inside & self._takes_part).sum()),
            held_jobs=len(held_seconds),
            mean_hold_minutes=sum(held_seconds) / max(len(held_seconds), 1) / 60,
            longest_hold_minutes=max(held_seconds, default=0.0) / 60,
            added_wait_minutes_taking_part=mean_minutes(inside & self._takes_part),
            added_wait_minutes_others=mean_minutes(inside & ~self._takes_part),
            utilisation=float(busy[0]) / (end - start) / pool.fleet.machines,
        )
