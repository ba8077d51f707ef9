"""Checking that jobs were really released. A scheduler can accept an order and ignore it."""

import math
from collections import Counter
from collections.abc import Collection, Iterable

from upmrd.model.jobs import Job, JobKey

# A scheduler's list of jobs may lag, so a release is ordered in this many rounds before it has failed.
_ATTEMPTS = 3
_OPEN_SECONDS = 900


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
        left = Counter({key: count for key, count in self._attempts.items() if key in gated})
        if stuck := [job_id for (job_id, _), count in left.items() if count >= _ATTEMPTS]:
            self.open_until = now + _OPEN_SECONDS
            self.failure = self.failure or (
                f"the scheduler did not release job {stuck[0]!r} when told to, so upmrd has dropped its "
                "lease to let every job run, and holds none until a release works. Read the scheduler's log"
            )
        elif is_shut and not left and self._attempts:
            self.failure = ""
        self._attempts = left
