"""Checking that jobs were really released. A scheduler can accept an order and ignore it."""

import math
from collections import Counter
from collections.abc import Collection, Iterable

from upmrd.model.jobs import Job, JobKey

MARGIN_SECONDS = 60
"""A job is let go this long before its deadline, as a round can be slow."""
ATTEMPTS, REST_SECONDS = 3, 900
"""A scheduler's list may lag, so an order fails only after this many rounds. upmrd then rests this long."""


class ReleaseCheck:
    """After a `failure` nothing may be held, and there must be no lease until `open_until`.

    Then the gate may be shut as a trial, and the first job that a release gets through it ends the failure.
    """

    def __init__(self) -> None:
        self.failure, self.open_until = "", -math.inf
        self._attempts: Counter[JobKey] = Counter()

    def expect(self, released: Iterable[Job]) -> None:
        self._attempts.update(job.key for job in released)

    def look(self, gated: Collection[JobKey], now: float, *, is_shut: bool) -> None:
        if not self._attempts:
            return
        left = Counter({key: count for key, count in self._attempts.items() if key in gated})
        if stuck := [job_id for (job_id, _), count in left.items() if count >= ATTEMPTS]:
            self.open_until = now + REST_SECONDS
            self.failure = self.failure or (
                f"the scheduler did not release job {stuck[0]!r} when told to, so upmrd has dropped its "
                "lease to let every job run, and holds none until a release works. Read the scheduler's log"
            )
        elif is_shut and not left:
            self.failure = ""
        self._attempts = left
