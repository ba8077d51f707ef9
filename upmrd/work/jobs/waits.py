"""What the dispatcher has recorded of jobs: holds, pauses, and suspensions that others ordered."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from upmrd.model.jobs import Hold, Job, JobKey, JobPause, Suspensions
from upmrd.store.store import PoolStore


@dataclass
class Waits:
    """A job that is paused now has a pause that ends at infinity."""

    holds: dict[JobKey, Hold] = field(default_factory=dict)
    pauses: dict[JobKey, list[JobPause]] = field(default_factory=dict)
    suspensions: Suspensions = field(default_factory=dict)
    _open: list[JobKey] = field(default_factory=list, init=False)

    def read(
        self, store: PoolStore, since: float, queue: Sequence[Job] = (), now: float = math.inf
    ) -> "Waits":
        """Takes in those that are open, or ended after then. Earlier ones do not change."""
        # After an outage, an open pause is closed as of its lease's end, which may be long ago.
        unended = [some[-1] for some in self.pauses.values() if some[-1].resumed_at is None]
        since = min([since, *(one.paused_at - 1 for one in unended)])
        for key in self._open:
            self.holds.pop(key, None)
        self.holds |= (holds := {hold.key: hold for hold in store.holds.since(since)})
        self._open = [key for key, hold in holds.items() if hold.released_at is None]
        # One whose end the dispatcher has not seen must not keep a job's work out of the books.
        stopped = {job.key for job in queue if job.suspended}
        self.suspensions = {
            key: [one for one in spans if one[1] < math.inf or key in stopped]
            for key, spans in store.suspensions.since(-math.inf).items()
        }
        fresh, paused = defaultdict(list), {job.key for job in queue if job.paused}
        for one in store.pauses.since(since):
            ends_at = math.inf if one.key in paused else min(one.lease_until, now)
            fresh[one.key].append(one if one.resumed_at is not None else replace(one, lease_until=ends_at))
        for key in {*(one.key for one in unended), *fresh}:
            earlier = [one for one in self.pauses.pop(key, ()) if (one.resumed_at or math.inf) <= since]
            if some := [*earlier, *fresh.get(key, ())]:
                self.pauses[key] = some
        return self

    def forget_before(self, instant: float) -> None:
        self.holds = {key: one for key, one in self.holds.items() if one.submitted_at >= instant}
        self.pauses = {key: some for key, some in self.pauses.items() if key[1] >= instant}

    def breaks(self, key: JobKey) -> list[tuple[float, float, bool]]:
        """From when to when a job was stopped, in order, and whether that was upmrd's doing."""
        others = ((since, until, False) for since, until in self.suspensions.get(key, ()))
        return sorted([*others, *((one.paused_at, one.ends_at, True) for one in self.pauses.get(key, ()))])

    def end_of(self, job: Job) -> float:
        if job.run_seconds is None:
            return math.inf
        if job.spans:
            return job.spans[-1].end
        breaks = self.breaks(job.key) if job.key in self.pauses or job.key in self.suspensions else ()
        return (job.started_at or 0.0) + job.run_seconds + sum(until - since for since, until, _ in breaks)

    def pauses_of(self, jobs: Iterable[Job]) -> list[tuple[int, JobPause]]:
        """Each with its job's place."""
        numbered = enumerate(jobs if self.pauses else ())
        return [(number, one) for number, job in numbered for one in self.pauses.get(job.key, ())]
