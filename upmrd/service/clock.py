"""The time as the daemon sees it: the system's, or an instant in a file for rehearsals and tests."""

import math
import os
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

from upmrd.model.errors import InputError

CLOCK_VARIABLE = "UPMRD_CLOCK_FILE"
SETTLING_SECONDS = 600
_LINK_NAME = "clock"
_LONGEST_STEP_SECONDS = 3600
# An injected clock moves only in steps, so there a leap is more than the longest cycle.
_LONGEST_INJECTED_STEP_SECONDS = 100 * 86_400


class Clock:
    """An injected clock stands still until its `file` changes. `trouble` says what is wrong with it now."""

    def __init__(self, file: Path | None = None) -> None:
        self.file = file.absolute() if file else None
        self.trouble = ""
        self._last = self._read()

    def now(self) -> datetime:
        """While the file is unreadable, as when it is half written, the last instant stands."""
        try:
            self._last, self.trouble = self._read(), ""
        except InputError as error:
            self.trouble = str(error)
        return self._last

    def _read(self) -> datetime:
        if self.file is None:
            return datetime.now(UTC)
        try:
            with self.file.open(encoding="utf-8-sig") as stream:
                instant = datetime.fromisoformat(stream.read(100).strip())
            if instant.tzinfo and 1971 <= instant.year <= 2200:
                return instant.astimezone(UTC)
        except OSError as error:
            raise InputError(f"clock file {self.file}: cannot be read: {error.strerror}") from None
        except ValueError:
            pass
        raise InputError(
            f"clock file {self.file}: should hold an instant from 1971 to 2200 with its offset, "
            "such as 2026-03-01T00:00:00Z, in UTF-8"
        )


class SteadyClock(Clock):
    """Believes a leap ahead only once it has lasted, because cards and books made for it cannot be undone."""

    def __init__(self, file: Path | None = None) -> None:
        super().__init__(file)
        self._lock = threading.Lock()
        self._longest_step = _LONGEST_INJECTED_STEP_SECONDS if file else _LONGEST_STEP_SECONDS
        self._offset = self._highest_offset = self._last.timestamp() - self._elapsed()
        self._doubted_since = math.inf

    def now(self) -> datetime:
        with self._lock:
            shown, elapsed = super().now(), self._elapsed()
            offset = shown.timestamp() - elapsed
            if offset - self._highest_offset > self._longest_step:
                self._doubted_since = min(self._doubted_since, time.monotonic())
                if time.monotonic() - self._doubted_since < SETTLING_SECONDS:
                    self.trouble = (
                        f"the clock has leapt {(offset - self._offset) / 3600:,.0f} hours ahead; upmrd "
                        f"keeps its own time for {SETTLING_SECONDS // 60} minutes. Correct the clock, or "
                        "restart upmrd to accept it now"
                    )
                    return datetime.fromtimestamp(self._offset + elapsed, UTC)
            self._offset, self._highest_offset = offset, max(offset, self._highest_offset)
            self._doubted_since = math.inf
            return shown

    def _elapsed(self) -> float:
        """Unlike the monotonic clock, Linux's boot time counts a suspension, which is no leap."""
        if self.file:
            return 0.0
        return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def shared_clock(state_dir: Path) -> Clock:
    """For a command that writes to the state: injected, if the last daemon's on that state was."""
    if named := os.environ.get(CLOCK_VARIABLE):
        return Clock(Path(named))
    link = state_dir / _LINK_NAME
    return Clock(link if link.is_symlink() else None)


def share_clock(clock: Clock, state_dir: Path) -> None:
    """Leave word for `shared_clock`."""
    link = state_dir / _LINK_NAME
    if (link.readlink() if link.is_symlink() else None) != clock.file:
        link.unlink(missing_ok=True)
        if clock.file:
            link.symlink_to(clock.file)
