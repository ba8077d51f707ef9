"""A simulated scheduler: first come, first served, with EASY backfill."""

import heapq
import math
from bisect import insort
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from upmrd.model.jobs import Job, ready_at

# As Slurm's bf_max_job_test.
_BACKFILL_DEPTH = 500
_NO_LIMIT_SECONDS = 365 * 86_400
_CRUMB = 1e-9


class EasyCluster:
    """Runs a log, in order of readiness. A job of a gated account waits until it is released.

    It then takes the place in the queue that it would have had. Jobs are known by their place in the log.
    """

    def __init__(self, log: Sequence[Job], machines: float) -> None:
        self.log, self.now = log, -math.inf
        self.started_at: dict[int, float] = {}
        self.gated_accounts: Collection[str] = ()
        self.gated: dict[int, None] = {}
        self.waiting: list[int] = []
        self.running: list[tuple[float, int]] = []
        """A heap of ends."""
        self.ended: list[int] = []
        self.arrived = 0
        self._free = machines

    def run(self, until: float, *, to_an_end: bool = False) -> bool:
        """Up to and including then, or else, returning True, to a gated job's arrival or any job's end."""
        while (moment := self._next_event()) <= until and moment < math.inf:
            self.now, gated, ended = moment, len(self.gated), len(self.ended)
            while self.running and self.running[0][0] <= moment:
                self.ended.append(heapq.heappop(self.running)[1])
                self._free += self.log[self.ended[-1]].machines
            while self.arrived < len(self.log) and ready_at(self.log[self.arrived]) <= moment:
                if self.log[self.arrived].account in self.gated_accounts:
                    self.gated[self.arrived] = None
                else:
                    self.waiting.append(self.arrived)
                self.arrived += 1
            if len(self.gated) > gated or (to_an_end and len(self.ended) > ended):
                return True  # `release` comes next, so that a job that is not held loses nothing.
            self._start_jobs()
        self.now = until
        return False

    def release(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            del self.gated[number]
            insort(self.waiting, number)
        self._start_jobs()

    def _next_event(self) -> float:
        arrival = ready_at(self.log[self.arrived]) if self.arrived < len(self.log) else math.inf
        return min(arrival, self.running[0][0] if self.running else math.inf)

    def _start_jobs(self) -> None:
        waiting, log = self.waiting, self.log
        while waiting and log[waiting[0]].machines <= self._free + _CRUMB:
            self._start(waiting.pop(0))
        if len(waiting) < 2 or self._free < _CRUMB:
            return
        reserved_at, spare = self._reservation(log[waiting[0]].machines)
        for number in waiting[1:_BACKFILL_DEPTH]:
            job = log[number]
            ends_in_time = self.now + _limit(job) <= reserved_at
            if job.machines <= self._free + _CRUMB and (ends_in_time or job.machines <= spare + _CRUMB):
                spare -= 0 if ends_in_time else job.machines
                waiting.remove(number)
                self._start(number)

    def _reservation(self, machines: float) -> tuple[float, float]:
        """When that many will be free, by the running jobs' limits, and how many more will be by then."""
        ends = sorted(
            (max(self.started_at[number] + _limit(self.log[number]), self.now), self.log[number].machines)
            for _, number in self.running
        )
        free, moment = self._free, self.now
        for end, freed in ends:
            if free + _CRUMB >= machines and end > moment:
                break
            free, moment = free + freed, end
        return moment, free - machines

    def _start(self, number: int) -> None:
        job = self.log[number]
        self._free -= job.machines
        self.started_at[number] = self.now
        heapq.heappush(self.running, (self.now + (job.run_seconds or 0.0), number))


def as_scheduled(log: Sequence[Job], machines: float) -> list[Job]:
    """The jobs with the starts that they get when none is held."""
    cluster = EasyCluster(log, machines)
    cluster.run(math.inf)
    return [replace(job, started_at=cluster.started_at[number]) for number, job in enumerate(log)]


def _limit(job: Job) -> float:
    return job.limit_seconds or _NO_LIMIT_SECONDS
