"""Every timer of the daemon, kept by APScheduler."""

import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.jobstores.base import JobLookupError
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from upmrd.service.logs import log

FIRST_RETRY_SECONDS = 2.0
_PAUSE_AFTER_FAULT_SECONDS = 30


def back_off(failures: int, longest_seconds: float) -> float:
    return min(FIRST_RETRY_SECONDS * 2.0 ** min(failures - 1, 30), longest_seconds)


class _Every(BaseTrigger):  # type: ignore[misc]
    """Counts from now. APScheduler's interval trigger would list each run missed in a leap of years."""

    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime | None:
        return None if self._seconds is None else now + timedelta(seconds=self._seconds)


class Timers:
    """Delays are in real seconds, whatever the daemon's own clock shows. Any thread may use it."""

    def __init__(self) -> None:
        self._scheduler = BackgroundScheduler(timezone=UTC)
        self._scheduler.start()
        self._lock = threading.Lock()
        self._threads: set[str] = set()

    def set(
        self,
        name: str,
        action: Callable[[], None],
        *,
        thread: str,
        after: float = 0,
        every: float | None = None,
    ) -> None:
        """Replace the timer of that name. Actions on one `thread` take turns.

        If its action is still running, a single timer waits for it and a repeating one misses its turn.
        """
        with self._lock:
            if not self._scheduler.running:
                return
            if thread not in self._threads:
                self._threads.add(thread)
                self._scheduler.add_executor(ThreadPoolExecutor(1), thread)
            self._scheduler.add_job(
                self._run,
                _Every(every),
                args=(name, action, every is not None),
                id=name,
                executor=thread,
                next_run_time=datetime.now(UTC) + timedelta(seconds=after),
                replace_existing=True,
                misfire_grace_time=None,
                max_instances=1 if every else 2,
            )

    def cancel(self, name: str) -> None:
        with suppress(JobLookupError):
            self._scheduler.remove_job(name)

    def bring_forward(self, seconds: float) -> None:
        """APScheduler follows the system's clock, so it must be told when that has been set back."""
        with self._lock:
            for job in self._scheduler.get_jobs():
                with suppress(JobLookupError):
                    job.modify(next_run_time=job.next_run_time - timedelta(seconds=seconds))

    def stop(self) -> None:
        """Actions that are under way are not waited for."""
        with self._lock:
            # First, as APScheduler's thread fails if it is shut down while it starts an action.
            self._scheduler.remove_all_jobs()
            self._scheduler.shutdown(wait=False)

    def _run(self, name: str, action: Callable[[], None], repeats: bool) -> None:
        try:
            action()
        except Exception:
            log.exception("the %s failed, which is a fault in upmrd", name)
            if repeats:
                with suppress(JobLookupError):
                    resume = datetime.now(UTC) + timedelta(seconds=_PAUSE_AFTER_FAULT_SECONDS)
                    self._scheduler.modify_job(name, next_run_time=resume)
