"""When to release a job: at once, or at the time before its deadline that costs least. No I/O and no clock.

It adds up the prices in the guide over the job, and works none out. docs/jobs.md gives the method.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats, Mask
from upmrd.model.jobs import Job, spread
from upmrd.model.queue import queued
from upmrd.records.jobs import HoldGuide
from upmrd.work.jobs.lengths import OUTCOMES, JobLengths, limit_of

_STEP_SECONDS = 900


class Timing:
    """The machines that will be wanted in each step ahead, as jobs are placed one by one."""

    def __init__(self, guide: HoldGuide, now: float, jobs: Iterable[tuple[Job, float]]) -> None:
        """Each of the `jobs` is running, or is to be let go at the time that comes with it."""
        self._guide, self._now, self._lengths = guide, now, JobLengths(guide.lengths)
        step = min(_STEP_SECONDS, guide.slot_seconds)
        end = guide.start + guide.slot_seconds * len(guide.cap_machines)
        self._edges = np.arange(now - (now - guide.start) % step, end + 1, step).round()
        self._hours = step / 3600
        self._slots = ((self._edges[:-1] - guide.start) // guide.slot_seconds).astype(np.int64)
        self._prices = self._by_step(guide.cost_per_machine_hour)
        self._caps = self._by_step(guide.cap_machines)
        self._likely = self._by_step(guide.coming_machines)
        self._at_limits = self._likely.copy()
        # A long queue is mostly of like jobs.
        kinds = defaultdict(list)
        for job, start in jobs:
            kinds[job.account, job.machines, job.limit_seconds, job.started_at, start].append(job)
        alike = kinds.values()
        self.place([some[0] for some in alike], list(map(len, alike)), [kind[-1] for kind in kinds])

    def place(self, jobs: Sequence[Job], counts: Sequence[int], starts: Sequence[float]) -> None:
        begins, machines = np.maximum(starts, self._now), np.multiply([job.machines for job in jobs], counts)
        left = self._lengths.seconds(jobs, self._now)
        limits = [limit_of(job) - (self._now - (job.started_at or self._now)) for job in jobs]
        self._likely += self._busy(
            begins.repeat(OUTCOMES), left.ravel(), machines.repeat(OUTCOMES) / OUTCOMES
        )
        self._at_limits += self._busy(begins, np.maximum(limits, left[:, -1]), machines)

    def best_start(self, job: Job, count: int, latest: float, reward_per_machine_hour: float) -> float:
        """For that many such jobs. Those that are held already have no reward to weigh, as it is owed."""
        guide, now, edges = self._guide, self._now, self._edges
        latest = min(
            latest, edges[-2], guide.last_release or math.inf, (guide.last_end or math.inf) - limit_of(job)
        )
        if latest <= now:
            return now
        starts = np.concatenate([[now], edges[(edges > now) & (edges < latest)], [latest]])
        lengths, machines = self._lengths.seconds([job], now)[0], job.machines * count
        costs = self._energy_costs(starts, lengths) * machines + self._peak_costs(starts, lengths, machines)
        costs[1:] += (
            machines * float(lengths.mean()) / 3600 * tuning.REWARDS_TO_COVER * reward_per_machine_hour
        )
        breaches = self._breaches(starts, max(limit_of(job), lengths[-1]), machines)
        return float(starts[np.lexsort((costs.round(9), breaches))[0]])

    def _energy_costs(self, starts: Floats, lengths: Floats) -> Floats:
        """For each machine. While there is a queue all are busy anyway, so more work only runs at its end."""
        step = np.arange(len(self._prices))
        has_queue = queued(self._likely, tuning.FULL_SHARE * self._guide.fleet) > 0
        queue_ends = np.minimum.accumulate(np.where(has_queue, step[-1], step)[::-1])[::-1]
        prices = self._prices + tuning.QUEUE_WEIGHT * (self._prices[queue_ends] - self._prices)
        running, ends = np.append(0, prices.cumsum()) * self._hours, starts[:, None] + lengths
        by_end = (
            np.interp(ends, self._edges, running)
            + np.maximum(ends - self._edges[-1], 0) / 3600 * prices.mean()
        )
        return np.asarray(by_end.mean(axis=1) - np.interp(starts, self._edges, running))

    def _peak_costs(self, starts: Floats, lengths: Floats, machines: float) -> Floats:
        costs, busy = np.zeros(len(starts)), np.minimum(self._likely + machines, self._guide.fleet)
        for room in self._guide.peaks:
            if (over := np.clip(busy - self._by_step(room.machines), 0, machines)).any():
                costs += room.cost_per_machine * (self._touched(starts, float(lengths.mean())) * over).max(
                    axis=1
                )
        return costs

    def _breaches(self, starts: Floats, seconds: float, machines: float) -> Floats:
        """How far each start could break a cap. Only the last may break one outright."""
        over = np.clip(self._at_limits + machines - self._caps, 0, machines) * (
            self._caps < self._guide.fleet
        )
        if not (over := over.round(6)).any():
            return np.zeros(len(starts))
        outright = over[np.searchsorted(self._edges, starts, "right") - 1] > 0
        outright[-1] = False
        return np.where(outright, np.inf, self._touched(starts, seconds) @ over)

    def _touched(self, starts: Floats, seconds: float) -> Mask:
        """The steps of a run from each start."""
        return (self._edges[1:] > starts[:, None]) & (self._edges[:-1] < starts[:, None] + seconds)

    def _busy(self, starts: Floats, seconds: Floats, machines: Floats) -> Floats:
        # The first step has partly passed, and what runs now is taken to have filled it.
        begins = np.where(starts <= self._now, self._edges[0], starts)
        columns = np.zeros(len(starts), dtype=np.int64)
        return spread(self._edges, begins, starts + seconds, machines, columns, 1)[:, 0] / self._hours

    def _by_step(self, by_slot: Sequence[float]) -> Floats:
        return np.asarray(np.array(by_slot, dtype=float)[self._slots])
