"""A site's jobs as they are known at a moment, from a scheduler, a log, or a backtest of one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Protocol, runtime_checkable

import numpy as np

from upmrd.config.settings import Pool
from upmrd.forecast.weeks import HISTORY_WEEKS
from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError, UpmrdError
from upmrd.model.jobs import OTHER_ACCOUNTS, Job, ready_at
from upmrd.model.slots import Slots
from upmrd.model.times import local_time, unix
from upmrd.plugin_host.sources import Sources
from upmrd.store.slots import LONGEST_SLOT_SECONDS
from upmrd.store.store import Store
from upmrd.work.interface import check_size
from upmrd.work.jobs.coverage import Coverage
from upmrd.work.jobs.earlier import earlier_jobs
from upmrd.work.jobs.history import JobHistory
from upmrd.work.jobs.readings import IN_MACHINE_HOURS, JOB_READINGS, job_work, series_of
from upmrd.work.jobs.simulated_scheduler import as_scheduled
from upmrd.work.jobs.waits import Waits

_KEPT = timedelta(weeks=HISTORY_WEEKS + 1)
# A scheduler's accounts can be hours behind after an outage.
_READ_AGAIN = timedelta(days=1)
_LONGEST_ROUND_SECONDS = 3600
_ENOUGH_OWN_SECONDS = 7 * 86_400


class JobSupply(Protocol):
    def job_queue(self, now: datetime) -> Sequence[Job]: ...

    def job_history(self, since: datetime, now: datetime) -> Sequence[Job]: ...


@runtime_checkable
class ExactBaseline(Protocol):
    """A simulated scheduler knows what would have run with nothing held. No decision may see that."""

    def unheld_requests(self, slots: Slots) -> Floats: ...


@dataclass(frozen=True)
class JobsNow:
    """Jobs that are still running are in both the `history` and the `queue`."""

    history: JobHistory
    queue: Sequence[Job]
    waits: Waits


@dataclass(frozen=True, eq=False)
class _Log:
    """The jobs as the source `gave` them, the same `in_order`, and those as they `ran`, with their starts."""

    gave: Sequence[Job]
    in_order: list[Job]
    ran: list[Job]
    covered: Coverage


class JobFeed:
    """Without a `supply`, a log shows what its jobs did or would do unheld. The `store` has the holds."""

    readings: tuple[str, ...] = JOB_READINGS

    def __init__(self, pool: Pool, sources: Sources, store: Store | None, supply: JobSupply | None) -> None:
        self._pool, self._sources, self.roster = pool, sources, (roster := pool.roster)
        self._store = store.pool(pool.name) if store else None
        self._journal = store.journal if store else None
        self._label, self.supply = sources.labels("workload")[0], supply
        self._history, self._waits = JobHistory(), Waits()
        self._unsettled = -np.inf
        """No hold or pause that ended before this can have changed."""
        self._fetched: tuple[datetime, datetime] | None = None
        self._unanswered: datetime | None = None
        """Accounts in which no job has ended may be broken, so they are asked about that time again."""
        self._begins: float | None = None
        """From when the scheduler's history is whole, if it says."""
        self._lacks_earlier = bool(supply and pool.workload.earlier)
        self._view: JobsNow | None = None
        self._tables: dict[tuple[Slots, tuple[str, ...]], dict[str, Floats]] = {}
        self._log: _Log | None = None
        if len(roster.columns) < len(roster.names) or (roster.scale != 1).any():
            raise InputError(
                f"{pool.key('tenants')}: with jobs, each is one account; remove `scale` and shared `column`s"
            )
        if sources.has_scheduler and pool.workload.forecast == "given":
            key = pool.key("workload.forecast")
            raise InputError(f'{key}: a scheduler cannot give the future; use "seasonal"')

    def counts_machines(self, name: str) -> bool:
        return name in ("load", *IN_MACHINE_HOURS)

    def fingerprint(self, name: str) -> str:
        return self._sources.reading_fingerprint("workload", self._pool.workload)

    def refresh(self) -> None:
        self._view, self._tables = None, {}

    def now(self, now: datetime, since: datetime | None = None) -> JobsNow:
        """It stays the same until `refresh`."""
        assert self.supply
        since = min(since or now, now - _KEPT + _READ_AGAIN)
        first, last = self._fetched or (now, now)
        if self._view is None or since < first:
            asked = since - _READ_AGAIN if since < first or now < last else last - _READ_AGAIN
            asked = min(asked, self._unanswered or asked)
            if self._sources.has_scheduler:
                self._begins = self._sources.job_history_begins(now)
            queue, history = self.supply.job_queue(now), self.supply.job_history(asked, now)
            if not self._fetched:
                self._history.whole_from = self._whole_from([*queue, *history], asked, now)
            self._unanswered = None if any(job.run_seconds is not None for job in history) else asked
            if self._store:
                unsettled = self._unsettled if since >= first else -np.inf
                self._waits.read(self._store, unsettled, queue, now.timestamp())
            waiting = (job.submitted_at for job in queue if job.started_at is None)
            self._unsettled = min([now.timestamp() - _LONGEST_ROUND_SECONDS, *waiting])
            self._history.take_in(history, queue, unix(now), self._waits.end_of)
            if self._lacks_earlier:
                self._take_in_earlier(queue, now)
            oldest = min(now - _KEPT, since)
            if now.date() != last.date():
                self._history.forget_before(unix(oldest))
                self._waits.forget_before(min([self._history.first_came, self._unsettled]))
            self._fetched = max(min(first, asked), oldest), now
            self._view = JobsNow(self._history, queue, self._waits)
            if since < first:
                self._warn_of_other_accounts(self._history.since(-np.inf))
        return self._view

    def read(
        self,
        name: str,
        slots: Slots,
        now: datetime,
        columns: tuple[str, ...] = (),
        *,
        measured_only: bool = False,
    ) -> Floats:
        fleet, columns = self._pool.fleet, columns or self.roster.columns
        check_size(slots, columns)
        name = "load" if name == "arrivals" else name
        if name == "unheld" and isinstance(self.supply, ExactBaseline):
            return self.supply.unheld_requests(slots)
        if name not in self._tables.get((slots, columns), ()):
            self._tables[slots, columns] = self._work(slots, now, columns, only_unheld=name == "load")
        table = self._tables[slots, columns][name]
        if name == "load":
            # Jobs that are moved back can overlap, but the fleet would have made them queue.
            most = fleet.machines * slots.hours
            table = table * (most / np.maximum(table.sum(axis=1, keepdims=True), most))
            table = table.round(7)  # Or each reading would differ in its last bits, and refit the forecast.
        return table * (fleet.requests_per_machine_hour if name in ("load", *IN_MACHINE_HOURS) else 1.0)

    def known(self, now: datetime) -> JobsNow:
        """Like `now`, and of a log only what a scheduler would have shown by then."""
        if self.supply:
            return self.now(now)
        seconds, history, waits = now.timestamp(), JobHistory(), Waits()
        log = self._read_log(now)
        came = [job for job in log.ran if job.submitted_at < seconds]
        history.whole_from = log.covered.start
        queue = [
            replace(
                job, run_seconds=None, started_at=began if (began := job.started_at or 0) < seconds else None
            )
            for job in came
            if waits.end_of(job) > seconds
        ]
        ended = [job for job in came if seconds - _KEPT.total_seconds() < waits.end_of(job) <= seconds]
        history.take_in(ended, queue, seconds, waits.end_of)
        return JobsNow(history, queue, waits)

    def logged(self, now: datetime) -> list[Job]:
        """All of a log's jobs, with their starts."""
        return self._read_log(now).ran

    def simulated(self, now: datetime) -> tuple[list[Job], list[Job]]:
        """A log's jobs, and the same as the simulated scheduler starts them, whatever starts the log has."""
        log = self._read_log(now)
        jobs = log.in_order
        return jobs, as_scheduled(jobs, self._pool.fleet.machines) if log.ran is jobs else log.ran

    def _work(
        self, slots: Slots, now: datetime, columns: tuple[str, ...], *, only_unheld: bool
    ) -> dict[str, Floats]:
        edges = slots.edges
        if self.supply:
            view = self.now(now, slots.start)
            history, waits, known_until = view.history, view.waits, float(unix(now))
            jobs = history.since(edges[0])
            known_from = history.whole_from if self._begins else history.known_from
            jobs += [job for job in view.queue if job.started_at is None and job.key not in history]
        else:
            log, waits = self._read_log(now), Waits()
            jobs = [job for job in log.ran if (job.started_at or 0.0) + (job.run_seconds or 0.0) > edges[0]]
            known_from, known_until = log.covered.start, log.covered.last + 3600
        jobs = [job for job in jobs if job.submitted_at < edges[-1]]
        tables = job_work(
            jobs, waits, slots, columns, known_until if self.supply else np.inf, only_unheld=only_unheld
        )
        unknown = (edges[1:] <= known_from) | (edges[1:] > known_until)
        # What is known of the time before is enough for a forecast, but not for the books.
        load = np.where(unknown[:, None], np.nan, tables["unheld"])
        for table in tables.values():
            table[unknown | (edges[1:] <= (self._begins or -np.inf))] = np.nan
        return {"load": load} if only_unheld else tables | {"load": load}

    def _whole_from(self, jobs: Sequence[Job], asked: datetime, now: datetime) -> float:
        """A scheduler that does not say is judged by its jobs, but never in a slot that is booked."""
        if self._begins:
            return self._begins - LONGEST_SLOT_SECONDS
        if self._sources.has_job_log:
            return self._read_log(now).covered.start
        if not (started := {job.key: job for job in jobs if job.started_at is not None}):
            return -np.inf
        covered = Coverage.of(list(started.values()))
        start = min(covered.start, (self._journal and self._journal.booked_from()) or np.inf)
        if start <= unix(asked + _READ_AGAIN):  # It has all that was asked for.
            return -np.inf
        if start > covered.came[0]:
            self._sources.warn(
                f"workload {self._label}: its accounts have far fewer jobs than usual before "
                f"{local_time(start, 'UTC')}, so that time is taken as unknown, not as idle"
            )
        return start

    def _take_in_earlier(self, queue: Sequence[Job], now: datetime) -> None:
        """It stops short of the first slot that is booked."""
        seconds, known = now.timestamp(), self._history.since(-np.inf)
        begins = self._begins or (self._history.known_from if known else seconds)
        start, end = seconds - _KEPT.total_seconds(), begins - LONGEST_SLOT_SECONDS
        try:
            if end - start >= LONGEST_SLOT_SECONDS:
                jobs = earlier_jobs(self._pool, self._sources, known, start, end, now)
                self._history.whole_from = min([self._history.whole_from, *map(ready_at, jobs)])
                self._history.take_in(jobs, queue, seconds, self._waits.end_of)
        except UpmrdError as error:
            if seconds - begins < _ENOUGH_OWN_SECONDS:
                raise
            self._sources.warn(f"{error}. The scheduler's own history is used alone")
        self._lacks_earlier = False

    def _read_log(self, now: datetime) -> _Log:
        jobs, fleet = self._sources.job_log(now), self._pool.fleet.machines
        if self._log is None or self._log.gave is not jobs:
            if not jobs:
                raise InputError(f"workload {self._label}: has no jobs; add some")
            if (widest := max(jobs, key=lambda job: job.machines)).machines > fleet:
                raise InputError(
                    f"workload {self._label}: job {widest.id!r} takes {widest.machines:,g} machines, and "
                    f"{self._pool.key('site.machines')} is {fleet:,}; correct that, or how the log "
                    "counts machines"
                )
            log = sorted(jobs, key=ready_at)
            has_starts = all(job.started_at is not None for job in log)
            self._log = _Log(jobs, log, log if has_starts else as_scheduled(log, fleet), Coverage.of(jobs))
            self._warn_of_other_accounts(log)
            for doubt in self._log.covered.doubts():
                self._sources.warn(f"workload {self._label}: {doubt}")
        return self._log

    def _warn_of_other_accounts(self, jobs: Sequence[Job]) -> None:
        hours: Counter[str] = Counter()
        is_other = series_of(jobs, self.roster.columns) == len(self.roster.columns)
        for job, other in zip(jobs, is_other.tolist(), strict=True):
            hours[job.account] += round(other * job.machines * (job.run_seconds or 0))
        if hours := +hours:
            names = ", ".join(repr(one) for one, _ in hours.most_common(5)) + " and others" * (len(hours) > 5)
            self._sources.warn(
                f"workload {self._label}: no tenant has the accounts {names}, so {hours.total() / 3600:,.0f} "
                "machine-hours are left out of the model; add them, or a tenant with column = "
                f'"{OTHER_ACCOUNTS}"'
            )
