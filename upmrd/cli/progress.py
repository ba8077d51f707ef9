"""Showing that long work is going on, and how long it has left."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Less work than this says too little about the rest.
_LEAST_SECONDS_SEEN = 2
_TERMINAL_SECONDS = 0.2
_FIRST_LOG_SECONDS, _LOG_SECONDS = 30, 60


class Progress:
    """Shows a line from `first_seconds` on, at most once in `every_seconds`."""

    def __init__(
        self,
        doing: str,
        show: Callable[[str], None],
        first_seconds: float,
        every_seconds: float,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._doing, self._show, self._every_seconds, self._clock = doing, show, every_seconds, clock
        self._next_at = clock() + first_seconds
        self._first: tuple[float, float] | None = None

    def __call__(self, detail: str, share_done: float = 0.0) -> None:
        """The pace is taken from the first share on, as start-up does not come again."""
        now, left = self._clock(), ""
        if share_done:
            since, first_share = self._first = self._first or (now, share_done)
            if share_done > first_share and now - since >= _LEAST_SECONDS_SEEN:
                seconds = (now - since) * (1 - share_done) / (share_done - first_share)
                left = f", about {_length(seconds)} left"
        if now >= self._next_at:
            self._next_at = now + self._every_seconds
            self._show(f"{self._doing}: {detail}{left}")


@contextmanager
def progress(doing: str) -> Iterator[Progress]:
    """A spinner on a terminal, or else a line each minute. Stray prints go to standard error."""
    real_stdout, sys.stdout = sys.stdout, sys.stderr
    try:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.text import Text

            with Console(stderr=True).status(Text(doing)) as status:
                yield Progress(doing, lambda line: status.update(Text(line)), 0, _TERMINAL_SECONDS)
        else:
            yield Progress(doing, lambda line: print(line, file=sys.stderr), _FIRST_LOG_SECONDS, _LOG_SECONDS)
    finally:
        sys.stdout = real_stdout


def _length(seconds: float) -> str:
    if seconds < 90:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
