"""The test kit's check of a scheduler plugin, against a scheduler that really runs jobs."""

import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from upmrd.model.errors import InputError
from upmrd.model.jobs import OTHER_ACCOUNTS, HoldOrders, Job, JobKey, PauseOrders
from upmrd.plugin.base import Context, PausingScheduler, Scheduler
from upmrd.plugin.checks import checked_jobs

# Two hosts' clocks may differ a little, but a time in the wrong zone is out by half an hour or more.
_CLOCK_SLACK_SECONDS = 900


def check_scheduler(
    scheduler: Scheduler, submit: Callable[[], str], *, lease_seconds: float = 5, patience_seconds: float = 90
) -> None:
    """`submit` sends a job that would start at once, is gated and outlasts the check, and returns its id.

    Two such jobs must wait under a lease. One must start when it is released, and the other once the lease
    has run out by itself, each within `patience_seconds`. Both must then run on under a new lease, and be in
    the history. If the scheduler can pause, they must say that they can be, and it pauses and resumes them.
    """
    with TemporaryDirectory() as folder:
        try:
            _Trial(scheduler, Path(folder), lease_seconds, patience_seconds).run(submit)
        except InputError as error:
            raise AssertionError(f"{type(scheduler).__name__}: {error}") from None


class _Trial:
    def __init__(
        self, scheduler: Scheduler, folder: Path, lease_seconds: float, patience_seconds: float
    ) -> None:
        self._scheduler, self._folder = scheduler, folder
        self._lease_seconds, self._patience_seconds = lease_seconds, patience_seconds

    def run(self, submit: Callable[[], str]) -> None:
        if problems := self._scheduler.problems(self._context()):
            raise InputError(f"its scheduler is not set up: {'; '.join(problems)}")
        self._scheduler.watch(self._context())
        self._renew()
        submitted_at, first, second = time.time(), submit(), submit()
        self._wait("list the jobs in its queue", lambda: {first, second} <= self._queue().keys())
        self._outlast_a_lease()
        jobs = self._queue()
        if not all(
            one in jobs and jobs[one].gated and jobs[one].started_at is None for one in (first, second)
        ):
            raise InputError("a new job must wait while the lease is renewed, and be listed as gated")
        if (
            jobs[first].ready_at is None
            or abs(jobs[first].submitted_at - submitted_at) > _CLOCK_SLACK_SECONDS
        ):
            raise InputError("a job that could run must have ready_at, and times must be in Unix seconds")
        self._renew(release=(jobs[first],), held=((jobs[second], "further notice"),))
        self._wait("start a job that was released", lambda: self._runs(first))
        self._renew(release=(jobs[first],))  # Orders can name a job that has since started.
        if self._runs(second):
            raise InputError("releasing one job let another go too")
        self._wait("let a job start once the lease had run out", lambda: self._runs(second), renew=False)
        self._outlast_a_lease()
        if not (self._runs(first) and self._runs(second)):
            raise InputError("a job that was running was stopped by a new lease")
        self._wait(
            "list the jobs in its history", lambda: {jobs[first].key, jobs[second].key} <= self._history()
        )
        self._scheduler.hold(HoldOrders(0.0), self._context())
        if isinstance(self._scheduler, PausingScheduler) and self._scheduler.can_pause():
            self._check_pausing(self._scheduler, first, second)

    def _check_pausing(self, scheduler: PausingScheduler, first: str, second: str) -> None:
        def keep(*paused: str) -> set[str]:
            """Returns those that were paused before."""
            jobs = self._queue()
            scheduler.pause(
                PauseOrders(self._lease_seconds, tuple(jobs[one] for one in paused)), self._context()
            )
            return {one for one in (first, second) if jobs[one].paused and jobs[one].suspended}

        if not all(self._queue()[one].pausable for one in (first, second)):
            raise InputError("a scheduler that can pause must list the check's jobs as pausable")
        self._wait("pause two jobs", lambda: keep(first, second) == {first, second}, renew=False)
        started = time.monotonic()
        while time.monotonic() - started < 2 * self._lease_seconds:
            if keep(first, second) != {first, second}:
                raise InputError("a job must stay paused while the lease is renewed")
            time.sleep(self._lease_seconds / 10)
        self._wait("resume one job, and only that", lambda: keep(second) == {second}, renew=False)
        if not self._runs(first):
            raise InputError("a job that is resumed must run on")
        self._wait("let a job resume once the lease had run out", lambda: self._runs(second), renew=False)
        keep()

    def _outlast_a_lease(self) -> None:
        started = time.monotonic()
        self._wait("keep the lease", lambda: time.monotonic() - started > self._lease_seconds)

    def _wait(self, what: str, is_done: Callable[[], bool], *, renew: bool = True) -> None:
        deadline = time.monotonic() + self._lease_seconds + self._patience_seconds
        while True:
            if renew:
                self._renew()
            if is_done():
                return
            if time.monotonic() > deadline:
                raise InputError(f"did not {what} within {self._patience_seconds:g} s")
            time.sleep(self._lease_seconds / 10)

    def _renew(self, release: tuple[Job, ...] = (), held: tuple[tuple[Job, str], ...] = ()) -> None:
        orders = HoldOrders(self._lease_seconds, release, held, {OTHER_ACCOUNTS: 3600})
        self._scheduler.hold(orders, self._context())

    def _runs(self, job: str) -> bool:
        return (
            (found := self._queue().get(job)) is not None
            and found.started_at is not None
            and not found.suspended
        )

    def _queue(self) -> dict[str, Job]:
        return {job.id: job for job in checked_jobs(self._scheduler.queue(self._context()))}

    def _history(self) -> set[JobKey]:
        since = datetime.now(UTC) - timedelta(hours=1)
        return {job.key for job in checked_jobs(self._scheduler.history(since, self._context()))}

    def _context(self) -> Context:
        return Context(datetime.now(UTC), self._folder / "cache", state_dir=self._folder / "state")
