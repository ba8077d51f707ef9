"""For tests of the daemon's parts within this process."""

import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

from upmrd.service import clock as clocks
from upmrd.service.timers import Timers

START = datetime(2024, 3, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)


class Ticking(clocks.Clock):
    """The system's clock, shifted."""

    shift = timedelta()

    def set(self, instant):
        self.shift = instant - datetime.now(UTC)

    def now(self):
        return datetime.now(UTC) + self.shift


@contextmanager
def running_timers():
    """At the end, waits for every thread that was started meanwhile."""
    before, timers = set(threading.enumerate()), Timers()
    try:
        yield timers
    finally:
        timers.stop()
        for thread in set(threading.enumerate()) - before:
            thread.join()
