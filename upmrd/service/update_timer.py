"""When updates run: at start-up, on slot boundaries, after a failure, and whenever it is woken."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial

from upmrd.model.errors import InputError
from upmrd.model.slots import Slots
from upmrd.service.fallback import FallbackPublisher
from upmrd.service.runtime import Runtime
from upmrd.service.timers import Timers, back_off
from upmrd.store.database import StoreError

LONGEST_RETRY_SECONDS = 300.0
DECISION_GRACE_SECONDS = 15.0
_LONGEST_REST_SECONDS = 3600.0
_POLL_SECONDS = 1.0


class UpdateTimer:
    """Each boundary is a timer of its own, which avoids cron's trouble with short months and clock changes.

    `update` returns the instant that it ran for, and whether it succeeded. `polled_at` is the timers' last
    sign of life, on the monotonic clock.
    """

    def __init__(
        self,
        runtime: Runtime,
        timers: Timers,
        update: Callable[[], tuple[datetime, bool]],
        fallbacks: FallbackPublisher,
    ) -> None:
        self._runtime, self._timers, self._update, self._fallbacks = runtime, timers, update, fallbacks
        self._lock, self._woken = threading.Lock(), threading.Event()
        self._failures = 0
        self._ran_in: Slots | None = None
        self._slot: Slots | None = None
        self._instant: datetime | None = None
        self._entries: tuple[int, ...] | None = None
        self.polled_at = time.monotonic()

    def start(self) -> None:
        self._look_for_entries()
        self._timers.set("look for entries", self._look_for_entries, thread="store", every=_POLL_SECONDS)
        self.follow_clock()

    def wake(self) -> None:
        """Any number of calls during an update bring one more."""
        self._woken.set()
        self._timers.set("update", self._run, thread="update")

    def follow_clock(self) -> None:
        """Update if this is a new slot, and wait for its end. An injected clock's every move counts."""
        with self._lock:
            now, is_injected = self._runtime.now(), self._runtime.clock.file is not None
            slot = self._slot_at(now)
            if slot != self._slot or self._instant is None or (is_injected and now != self._instant):
                self.wake()
            if slot and slot != self._slot:
                check = partial(self._ensure_decision, slot)
                self._timers.set(
                    "fallback", check, thread="store", after=DECISION_GRACE_SECONDS, every=_POLL_SECONDS
                )
            if slot and not is_injected:
                self._timers.set(
                    "next slot", self.follow_clock, thread="clock", after=(slot.end - now).total_seconds()
                )
            self._slot, self._instant = slot, now

    def _run(self) -> None:
        if not self._woken.is_set():
            return
        self._woken.clear()
        self._timers.cancel("retry")
        now, succeeded = self._runtime.now(), False
        try:
            now, succeeded = self._update()
        finally:
            slot = self._slot_at(now)
            self._failures = 0 if succeeded else 1 + self._failures * (slot == self._ran_in)
            self._ran_in = slot
            seconds = _LONGEST_REST_SECONDS if succeeded else back_off(self._failures, LONGEST_RETRY_SECONDS)
            self._timers.set("retry", self.wake, thread="clock", after=seconds)
            self.follow_clock()  # A reload may have changed the slots.

    def _slot_at(self, now: datetime) -> Slots | None:
        try:
            return self._runtime.slot_at(now)
        except InputError:  # A date out of range, which the update reports.
            return None

    def _ensure_decision(self, slot: Slots) -> None:
        # If the clock has just moved on, the new slot gets its own time to be decided.
        if slot.index(now := self._runtime.now()) == 0:
            self._fallbacks.ensure(now, f"no decision was ready {DECISION_GRACE_SECONDS:g} s into the slot")

    def _look_for_entries(self) -> None:
        """Commands write declarations and events straight to the store."""
        with suppress(StoreError):
            before, self._entries = self._entries, self._runtime.store().entries_mark()
            if before not in (None, self._entries):
                self.wake()
        self.polled_at = time.monotonic()
