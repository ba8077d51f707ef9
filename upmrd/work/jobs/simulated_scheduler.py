"""A simulated scheduler: first come, first served, with EASY backfill."""

import heapq
import math
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from upmrd.model.jobs import Job, ready_at

# As Slurm's bf_max_job_test.
_BACKFILL_DEPTH = 500
_NO_LIMIT_SECONDS = 365 * 86_400
_CRUMB = 1e-9
# A job that was gated comes just after the others, so that the gate can be shut for it alone.
_MOMENT_SECONDS = 1e-3


class EasyCluster:
    """Runs a log, in order of readiness. A job of a gated account waits until it is released.

    It then takes the place in the queue that it would have had. Jobs are known by their place in the log.
    A cluster that `began` in mid-life keeps the starts that the log gives before then.
    """

    def __init__(self, log: Sequence[Job], machines: float, began: float = -math.inf) -> None:
        self.log, self.now = log, began
        self.started_at: dict[int, float] = {}
        self.gated_accounts: Collection[str] = ()
        self.gated: dict[int, None] = {}
        self.waiting: list[int] = []
        self.ends: dict[int, float] = {}
        """Of the jobs that have started and not ended. A paused one's is infinite."""
        self.repeated_seconds: dict[int, float] = defaultdict(float)
        self.ended: list[int] = []
        self.changed: list[int] = []
        """The jobs that something has happened to, for whoever clears the list."""
        self.just_gated: list[int] = []
        self.wanted_machines = 0.0
        """By the jobs that have come and not ended."""
        self._free, self._coming_ends = machines, list[tuple[float, int]]()
        self._paused: dict[int, tuple[float, float]] = {}
        self._limit_ends: dict[int, float] = {}
        self._by_limit: list[tuple[float, int]] = []
        self._arrivals = []
        for number, job in enumerate(log):
            if job.started_at is not None and job.started_at < began:
                self._start(number, job.started_at)
                self.wanted_machines += job.machines
            else:
                self._arrivals.append((max(ready_at(job), began + _MOMENT_SECONDS * job.gated), number))
        self._arrivals.sort(reverse=True)

    def run(self, until: float, *, to_an_end_from: float = math.inf, to_any: bool = False) -> bool:
        """Up to and including then, or else, returning True, to a gated job's arrival or to another event."""
        ends, arrivals = self._coming_ends, self._arrivals
        while (moment := self._next_event()) <= until and moment < math.inf:
            self.now, self.just_gated, ended = max(moment, self.now), [], len(self.ended)
            while ends and ends[0][0] <= moment:
                end, number = heapq.heappop(ends)
                if self.ends.get(number) == end:
                    del self.ends[number]
                    self._drop_limit(number)
                    self.ended.append(number)
                    self._free += self.log[number].machines
                    self.wanted_machines -= self.log[number].machines
            self.changed += self.ended[ended:]
            while arrivals and arrivals[-1][0] <= moment:
                self.changed.append(number := arrivals.pop()[1])
                self.wanted_machines += self.log[number].machines
                if self.log[number].account in self.gated_accounts:
                    self.gated[number] = None
                    self.just_gated.append(number)
                else:
                    insort(self.waiting, number)
            if to_any or self.just_gated or (moment >= to_an_end_from and len(self.ended) > ended):
                return True  # `release` comes next, so that a job that is not held loses nothing.
            if self.waiting:
                self._start_jobs()
        self.now = until
        return False

    def release(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            del self.gated[number]
            insort(self.waiting, number)
            self.changed.append(number)
        self._start_jobs()

    def keep_paused(self, numbers: Collection[int]) -> None:
        """These and no others. They keep their machines, and their time limits stop."""
        for number in self._paused.keys() - numbers:
            (since, end), again = self._paused.pop(number), self.log[number].repeat_seconds
            self.repeated_seconds[number] += again
            self._set_limit(number, self._drop_limit(number) + self.now - since)
            self._end_at(number, end + self.now - since + again)
        for number in numbers:
            if number not in self._paused:
                self._paused[number], self.ends[number] = (self.now, self.ends[number]), math.inf
                self.changed.append(number)

    def ran(self, number: int) -> Job:
        """A job that has started, as the accounts will have it."""
        job, began = self.log[number], self.started_at[number]
        return job.as_run(began, (job.run_seconds or 0.0) + self.repeated_seconds.get(number, 0))

    def _next_event(self) -> float:
        arrival = self._arrivals[-1][0] if self._arrivals else math.inf
        return min(arrival, self._coming_ends[0][0] if self._coming_ends else math.inf)

    def _start_jobs(self) -> None:
        waiting, log = self.waiting, self.log
        while waiting and log[waiting[0]].machines <= self._free + _CRUMB:
            self._start(waiting.pop(0), self.now)
        if self._free < _CRUMB:
            return
        fitting = [one for one in waiting[1:_BACKFILL_DEPTH] if log[one].machines <= self._free + _CRUMB]
        if not fitting:
            return
        reserved_at, spare = self._reservation(log[waiting[0]].machines)
        for number in fitting:
            job = log[number]
            ends_in_time = self.now + _limit(job) <= reserved_at
            if job.machines <= self._free + _CRUMB and (ends_in_time or job.machines <= spare + _CRUMB):
                spare -= 0 if ends_in_time else job.machines
                waiting.remove(number)
                self._start(number, self.now)

    def _reservation(self, machines: float) -> tuple[float, float]:
        """When that many will be free, by the running jobs' limits, and how many more will be by then."""
        free, moment = self._free, self.now
        for end, number in self._by_limit:
            if free + _CRUMB >= machines and end > moment:
                break
            free, moment = free + self.log[number].machines, max(end, moment)
        return moment, free - machines

    def _start(self, number: int, moment: float) -> None:
        job = self.log[number]
        self._free -= job.machines
        self.started_at[number] = moment
        self._set_limit(number, moment + _limit(job))
        self._end_at(number, moment + (job.run_seconds or 0.0))

    def _set_limit(self, number: int, end: float) -> None:
        self._limit_ends[number] = end
        insort(self._by_limit, (end, number))

    def _drop_limit(self, number: int) -> float:
        return self._by_limit.pop(bisect_left(self._by_limit, (self._limit_ends.pop(number), number)))[0]

    def _end_at(self, number: int, moment: float) -> None:
        self.ends[number] = moment
        heapq.heappush(self._coming_ends, (moment, number))
        self.changed.append(number)


def as_scheduled(log: Sequence[Job], machines: float, began: float = -math.inf) -> list[Job]:
    """The jobs with the starts that they get when none is held."""
    cluster = EasyCluster(log, machines, began)
    cluster.run(math.inf)
    return list(map(cluster.ran, range(len(log))))


def _limit(job: Job) -> float:
    return job.limit_seconds or _NO_LIMIT_SECONDS
