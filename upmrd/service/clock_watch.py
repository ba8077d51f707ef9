"""Watching for what timers cannot see: a clock that jumps, and their own stalling."""

import threading
import time

from upmrd.service.clock import Clock
from upmrd.service.logs import log
from upmrd.service.timers import Timers
from upmrd.service.update_timer import UpdateTimer

# Longer than a timer can be kept waiting for the database.
STALLED_SECONDS = 120.0
_JUMP_SECONDS = 1.0


class ClockWatch:
    """A thread that holds the system's clock and the daemon's against the monotonic one."""

    def __init__(self, clock: Clock, timers: Timers, update_timer: UpdateTimer) -> None:
        self._clock, self._timers, self._update_timer = clock, timers, update_timer
        self._stopping = threading.Event()
        self._offsets, self._watched_at = self._read_offsets(), time.monotonic()
        self._trouble = ""

    @property
    def stalled(self) -> bool:
        return time.monotonic() - min(self._watched_at, self._update_timer.polled_at) > STALLED_SECONDS

    def start(self) -> None:
        threading.Thread(target=self._watch, name="clock watch", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()

    def _read_offsets(self) -> tuple[float, float]:
        """Each stays as it is until its clock jumps. An injected clock only ever jumps."""
        own, elapsed = self._clock.now().timestamp(), time.monotonic()
        return time.time() - elapsed, own if self._clock.file else own - elapsed

    def _watch(self) -> None:
        while not self._stopping.wait(0.02 if self._clock.file else 0.25):
            try:
                self._look()
            except Exception:
                log.exception("the clock watch failed, which is a fault in upmrd")
                self._stopping.wait(10)

    def _look(self) -> None:
        (system_before, own_before), (system, own) = self._offsets, self._read_offsets()
        if system < system_before - _JUMP_SECONDS:
            self._timers.bring_forward(system_before - system)
        if abs(own - own_before) > (0 if self._clock.file else _JUMP_SECONDS):
            self._update_timer.follow_clock()
        self._offsets, self._watched_at = (system, own), time.monotonic()
        trouble = "the daemon's timers have stalled; restart upmrd" if self.stalled else self._clock.trouble
        if trouble and trouble != self._trouble:
            log.error("%s", trouble)
        self._trouble = trouble
