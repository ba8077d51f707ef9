"""The time that a plan may take."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """Planning reads no clock, so the caller says how long it has been, and hears of progress."""

    elapsed_seconds: Callable[[], float] = lambda: 0.0
    search_seconds: float = math.inf
    timeout_seconds: float = 1e9
    progress: Callable[[str], None] = lambda detail: None

    def seconds_left(self) -> float:
        return self.timeout_seconds - self.elapsed_seconds()

    def search_seconds_left(self) -> float:
        return min(self.search_seconds, self.timeout_seconds / 2) - self.elapsed_seconds()

    def note_solve(self, number: int) -> None:
        """How many solves a search needs is not known, but its time limit is."""
        self.progress(
            f"solve {number}, at most {max(self.search_seconds_left(), 0):,.0f} s of searching left"
        )
