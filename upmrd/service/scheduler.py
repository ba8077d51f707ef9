"""When the job runs: at start-up, on slot boundaries, after a failure, and whenever it is woken."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from apscheduler.executors.pool import ThreadPoolExecutor
from apscheduler.schedulers.background import BackgroundScheduler

from upmrd.model.errors import InputError
from upmrd.model.slots import Slots
from upmrd.service.fallback import FallbackPublisher
from upmrd.service.logs import log
from upmrd.service.runtime import Runtime
from upmrd.store.database import StoreError

FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 2.0, 300.0
DECISION_GRACE_SECONDS = 15.0
_LOOK_SECONDS = 1.0


def back_off(failures: int, longest_seconds: float = LONGEST_RETRY_SECONDS) -> float:
    return min(FIRST_RETRY_SECONDS * 2.0 ** min(failures - 1, 30), longest_seconds)


class Scheduler:
    """APScheduler follows the wall clock, which can jump, so a watch on the monotonic clock backs it up.

    Each run books the next as a single date, which avoids cron's trouble with short months and clock changes.
    """

    def __init__(
        self, runtime: Runtime, job: Callable[[], tuple[datetime, bool]], fallbacks: FallbackPublisher
    ) -> None:
        self._runtime, self._job, self._fallbacks = runtime, job, fallbacks
        self._scheduler = BackgroundScheduler(timezone=UTC, executors={"default": ThreadPoolExecutor(1)})
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._woken = self._running = False
        self._due_at = math.inf
        self._failures = 0
        self._ran_for: datetime | None = None
        self._ran_in: Slots | None = None
        self._slot: Slots | None = None
        self._entries: tuple[int, ...] | None = None
        self._slot_seen_at = self._looked_at = self.watched_at = time.monotonic()

    def start(self) -> None:
        self._look_for_entries()
        self._scheduler.start()
        self.wake()
        threading.Thread(target=self._watch, name="watch", daemon=True).start()

    def wake(self) -> None:
        with self._lock:
            self._woken = True
            if not self._running:
                self._book(0)

    def stop(self) -> None:
        with self._lock:
            self._stopping.set()
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)

    def _book(self, seconds: float) -> None:
        if self._stopping.is_set():
            return
        self._due_at = time.monotonic() + seconds
        self._scheduler.add_job(
            self._run,
            "date",
            run_date=datetime.now(UTC) + timedelta(seconds=seconds),
            id="advance",
            replace_existing=True,
            misfire_grace_time=None,
            max_instances=2,
        )

    def _run(self) -> None:
        with self._lock:
            early_seconds = self._due_at - time.monotonic()
            if early_seconds > 0 and not (self._woken or self._has_moved(self._runtime.now())):
                self._book(early_seconds)
                return
            self._woken, self._running = False, True
        now, succeeded = self._runtime.now(), False
        try:
            now, succeeded = self._job()
        except Exception:
            log.exception("the job failed, which is a fault in upmrd")
        slot = self._slot_at(now)
        with self._lock:
            self._failures = 0 if succeeded else 1 + self._failures * (slot == self._ran_in)
            self._ran_for, self._ran_in, self._running = now, slot, False
            self._book(self._seconds_to_next())

    def _seconds_to_next(self) -> float:
        now = self._runtime.now()
        if self._woken or self._has_moved(now):
            return 0.0
        seconds = back_off(self._failures) if self._failures else 3600.0
        if self._ran_in and not self._runtime.clock.file:
            seconds = min(seconds, (self._ran_in.end - now).total_seconds())
        return seconds

    def _has_moved(self, now: datetime) -> bool:
        """Into another slot than the last run's. An injected clock's every move counts."""
        if self._runtime.clock.file:
            return now != self._ran_for
        return self._ran_in is not None and self._ran_in.index(now) != 0

    def _slot_at(self, now: datetime) -> Slots | None:
        try:
            return self._runtime.slot_at(now)
        except InputError:  # A date out of range, which the job reports.
            return None

    def _watch(self) -> None:
        while not self._stopping.wait(0.02 if self._runtime.clock.file else 0.25):
            try:
                self._tick(self._runtime.now())
            except Exception:
                log.exception("the watch failed, which is a fault in upmrd")
                self._stopping.wait(10)
            else:
                self.watched_at = time.monotonic()

    def _tick(self, now: datetime) -> None:
        moment = time.monotonic()
        with self._lock:
            overdue = moment > self._due_at + _LOOK_SECONDS
            if not self._running and (overdue or (self._due_at > moment and self._has_moved(now))):
                self._book(0)
        if self._slot is None or self._slot.index(now) != 0:
            self._slot, self._slot_seen_at = self._slot_at(now), moment
        if moment - self._looked_at >= _LOOK_SECONDS:
            self._looked_at = moment
            self._look_for_entries()
            if self._slot and moment - self._slot_seen_at > DECISION_GRACE_SECONDS:
                self._fallbacks.ensure(
                    now, f"no decision was ready {DECISION_GRACE_SECONDS:g} s into the slot"
                )

    def _look_for_entries(self) -> None:
        """Commands write declarations and events straight to the store."""
        with suppress(StoreError):
            before, self._entries = self._entries, self._runtime.store().entries_mark()
            if before not in (None, self._entries):
                self.wake()
