"""When to release a job: at once, or at the time before its deadline that costs least. No I/O and no clock.

docs/jobs.md gives the method.
"""

import os
from collections.abc import Sequence

import numpy as np

from upmrd.forecast.job_lengths import OUTCOMES, JobLengths, limit_of
from upmrd.model.arrays import Floats
from upmrd.model.jobs import Job, spread
from upmrd.records.jobs import HoldGuide

E = lambda k, d: float(os.environ.get(k, d))
_STEP_SECONDS = 900
# Jobs do not pack perfectly, so a queue forms before every machine is busy.
_PACKING = E("PACK", 0.95)
_REWARDS_TO_COVER = E("COVER", 1.5)
_LEAST_GAIN_SHARE = E("LEAST", 0.02)
_COMING = E("COMING", 1)
_OWN = E("OWN", 0.5)
_MIX = E("MIX", 1)


class Timing:
    """The machines that are expected to be wanted in each step ahead, as jobs are placed one by one."""

    def __init__(self, guide: HoldGuide, now: float, jobs: Sequence[Job], starts: Sequence[float]) -> None:
        """Each of the `jobs` is running, or is to be let go at its start."""
        self._guide, self._now, self._lengths = guide, now, JobLengths(guide.lengths)
        step = min(_STEP_SECONDS, guide.slot_seconds)
        end = guide.start + guide.slot_seconds * len(guide.cap_machines)
        self._edges = np.arange(
            max(now - (now - guide.start) % step, guide.start), end + 1, step, dtype=float
        )
        self._hours = step / 3600
        self._slots = ((self._edges[:-1] - guide.start) // guide.slot_seconds).astype(np.int64)
        self._prices, self._caps = (
            self._by_step(guide.cost_per_machine_hour),
            self._by_step(guide.cap_machines),
        )
        self._likely, self._most = (
            self._by_step(guide.coming_machines) * _COMING,
            self._by_step(guide.coming_machines),
        )
        self.place(jobs, starts)

    def place(self, jobs: Sequence[Job], starts: Sequence[float]) -> None:
        begin, machines = np.maximum(starts, self._now), np.array([job.machines for job in jobs])
        left = self._lengths.seconds(jobs, self._now)
        limits = [
            limit_of(job) - (0 if job.started_at is None else self._now - job.started_at) for job in jobs
        ]
        self._likely += self._busy(begin.repeat(OUTCOMES), left.ravel(), machines.repeat(OUTCOMES) / OUTCOMES)
        self._most += self._busy(begin, np.maximum(limits, left[:, -1]), machines)

    def best_start(self, job: Job, count: int, due_at: float, reward_per_machine_hour: float | None) -> float:
        """For that many such jobs. Those that are held already have no reward to weigh, as it is owed."""
        guide, now, edges = self._guide, self._now, self._edges
        last = min(
            due_at, edges[-1], guide.last_release or np.inf, (guide.last_end or np.inf) - limit_of(job)
        )
        if last <= now:
            return now
        starts = np.concatenate([[now], edges[(edges > now) & (edges < last)], [last]])
        lengths, machines = self._lengths.seconds([job], now)[0], job.machines * count
        prices, fits_from = self._with_queueing(machines)
        begins = np.maximum(starts, fits_from[np.searchsorted(edges[1:-1], starts, "right")])
        running = np.append(0, prices.cumsum()) * self._hours
        beyond = np.maximum(begins[:, None] + lengths - edges[-1], 0) / 3600 * prices.mean()
        costs = (np.interp(begins[:, None] + lengths, edges, running) + beyond).mean(axis=1)
        costs = machines * (costs - np.interp(begins, edges, running))
        for room in guide.peaks:
            over = np.clip(
                np.minimum(self._likely + machines, guide.fleet) - self._by_step(room.machines), 0, machines
            )
            costs += room.cost_per_machine * self._highest(over, begins, float(lengths.mean()))
        if reward_per_machine_hour is not None:
            least_gain = (
                _LEAST_GAIN_SHARE * float(np.abs(prices).mean()) + _REWARDS_TO_COVER * reward_per_machine_hour
            )
            costs[1:] += machines * float(lengths.mean()) / 3600 * least_gain
        over_cap = np.clip(self._most + machines - self._caps, 0, machines) * (self._caps < guide.fleet)
        breaches = self._highest(over_cap, starts, max(limit_of(job), lengths[-1]))
        return float(starts[np.lexsort((costs, breaches.round(6)))[0]])

    def _with_queueing(self, machines: float) -> tuple[Floats, Floats]:
        """Each step's price for more work, and when a job let go in it could start.

        While there is a queue the machines are busy anyway, so more work only lengthens it.
        """
        room = self._guide.fleet * _PACKING - _OWN * machines
        excess = (self._likely - max(room, self._guide.fleet * 0.2)).cumsum()
        is_free = excess <= np.minimum(np.minimum.accumulate(excess), 0)
        index = np.arange(len(excess))
        next_free = np.minimum.accumulate(np.where(is_free, index, index[-1])[::-1])[::-1]
        if E("MODE", 0) == 1:
            return self._prices, self._edges[next_free]
        if E("MODE", 0) == 2:
            return self._prices[next_free], self._edges[next_free]
        return _MIX * self._prices[next_free] + (1 - _MIX) * self._prices, self._edges[:-1]

    def _highest(self, values: Floats, starts: Floats, seconds: float) -> Floats:
        """Of the steps that a run from each start would touch."""
        if not values.any():
            return np.zeros(len(starts))
        touched = (self._edges[1:] > starts[:, None]) & (self._edges[:-1] < starts[:, None] + seconds)
        return np.asarray((touched * values).max(axis=1))

    def _busy(self, starts: Floats, seconds: Floats, machines: Floats) -> Floats:
        # The first step has partly passed, and what runs now is taken to have filled it.
        begins = np.where(starts <= self._now, self._edges[0], starts)
        columns = np.zeros(len(starts), dtype=np.int64)
        return spread(self._edges, begins, starts + seconds, machines, columns, 1)[:, 0] / self._hours

    def _by_step(self, by_slot: Sequence[float]) -> Floats:
        return np.asarray(np.array(by_slot, dtype=float)[self._slots])
