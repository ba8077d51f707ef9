"""When to release a job: at once, or at the time before its deadline that costs least. No I/O and no clock.

It also says what a pause would gain. It adds up the prices in the guide over the job, and works none
out. docs/jobs.md gives the method.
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

LIKE_SHARE = 0.02
"""Up to this share of the fleet, like jobs are timed as one, and a change in the queue is overlooked."""
_STEP_SECONDS = 900


class Timing:
    """The machines that will be wanted in each step ahead, as jobs are placed one by one."""

    def __init__(self, guide: HoldGuide, now: float, jobs: Iterable[tuple[Job, float]]) -> None:
        """Each of the `jobs` is running, or is to be let go at the time that comes with it."""
        self.guide, self._now, self._lengths = guide, now, JobLengths(guide.lengths)
        step = min(_STEP_SECONDS, guide.slot_seconds)
        end = guide.start + guide.slot_seconds * len(guide.cap_machines)
        self._edges = np.arange(now - (now - guide.start) % step, end + 1, step).round()
        self._hours = step / 3600
        self._slots = ((self._edges[:-1] - guide.start) // guide.slot_seconds).astype(np.int64)
        self._prices = self._by_step(guide.cost_per_machine_hour)
        self._caps = self._by_step(guide.cap_machines)
        self._has_caps = min(guide.cap_machines) < guide.fleet
        self._likely = self._by_step(guide.coming_machines)
        self._at_limits = self._likely.copy()
        self._queue: Floats | None = None
        self._unplaced: list[tuple[Job, int, float]] = []
        # A long queue is mostly of like jobs.
        kinds = defaultdict(list)
        for job, start in jobs:
            kinds[job.account, job.machines, job.limit_seconds, job.started_at, start].append(job)
        alike = kinds.values()
        self._place_all([some[0] for some in alike], list(map(len, alike)), [kind[-1] for kind in kinds])
        self.machines = sum(some[0].machines * len(some) for some in alike)
        """Of all the jobs that have been placed."""

    def moves_to(self, now: float, machines: float) -> bool:
        """Whether it can serve a later round too, in which that many machines are wanted."""
        # With no peak to keep below, the load serves only to foresee a queue, so less precision will do.
        slack = 1 if self.guide.peaks else 4
        is_like = abs(machines - self.machines) <= slack * LIKE_SHARE * self.guide.fleet
        lasts_until = self._edges[0] + slack * 3600 * self._hours
        if is_recent := is_like and not self._has_caps and self._now <= now < lasts_until:
            self._now = now
        return is_recent

    def place(self, job: Job, count: int, start: float) -> None:
        """That many such jobs, which have not started. With no level to keep below, a few are overlooked."""
        self._unplaced.append((job, count, start))
        self.machines += job.machines * count
        few = sum(one.machines * many for one, many, _ in self._unplaced) < LIKE_SHARE * self.guide.fleet
        if self._has_caps or self.guide.peaks or not few:
            self._place_all(*zip(*self._unplaced, strict=True))
            self._unplaced = []

    def _place_all(self, jobs: Sequence[Job], counts: Sequence[int], starts: Sequence[float]) -> None:
        begins, machines = np.maximum(starts, self._now), np.multiply([job.machines for job in jobs], counts)
        left = self._lengths.seconds(jobs, self._now)
        self._queue = None
        self._likely += self._busy(
            begins.repeat(OUTCOMES), left.ravel(), machines.repeat(OUTCOMES) / OUTCOMES
        )
        if self._has_caps:
            limits = [limit_of(job) - (self._now - (job.started_at or self._now)) for job in jobs]
            self._at_limits += self._busy(begins, np.maximum(limits, left[:, -1]), machines)

    def best_start(self, job: Job, count: int, latest: float, reward_per_machine_hour: float | None) -> float:
        """For that many such jobs. Those that are held already have no reward to weigh, as it is owed."""
        guide, now, edges, due = self.guide, self._now, self._edges, latest
        latest = min(
            latest, edges[-2], guide.last_release or math.inf, (guide.last_end or math.inf) - limit_of(job)
        )
        if latest <= now:
            return now
        starts = np.concatenate([[now], edges[(edges > now) & (edges < latest)], [latest]])
        lengths, machines = self._lengths.of_new(job), job.machines * count
        costs = self._energy_costs(starts, lengths) * machines + self._peak_costs(starts, lengths, machines)
        can_pause = job.pausable and guide.terms_of(job.account).pause_credit is not None
        if any(guide.baseline_per_machine_hour):
            moved = self._baseline_costs(starts, lengths, min(job.ready_at or now, now)) * machines
            # A pause in the event earns as much as a hold ahead of it, and leaves the baseline alone.
            is_needless = can_pause and reward_per_machine_hour is not None
            costs += np.where(is_needless & (moved > moved[0] + 1e-9), np.inf, moved)
        rewards = tuning.REWARDS_TO_COVER * (reward_per_machine_hour or 0.0)
        costs[1:] += machines * float(lengths.sum()) / OUTCOMES / 3600 * rewards
        if not self._has_caps:
            return now if guide.for_caps_only else float(starts[costs.round(9).argmin()])
        spare = (due - starts) * can_pause
        breaches = self._breaches(starts, max(limit_of(job), lengths[-1]), machines, spare)
        if guide.for_caps_only and reward_per_machine_hour is not None and breaches[0] == breaches.min():
            return now
        return float(starts[np.lexsort((costs.round(9), breaches))[0]])

    def pause_gain(self, job: Job, until: float, share: float, *, repeats: bool) -> float:
        """For each machine of a running job, before the credit. Paused, it saves that `share` of its power.

        Its end comes later by the pause and by any work that it `repeats`. If the cluster is full then, those
        machine-hours could have been rented to another job.
        """
        guide, now, lengths = self.guide, self._now, self._lengths.seconds([job], self._now)[0]
        delay = until - now + job.repeat_seconds * repeats
        if now + delay + max(lengths[-1], limit_of(job) - (now - (job.started_at or now))) > (
            guide.last_end or math.inf
        ):
            return 0.0
        running = np.append(0, self._prices.cumsum()) * self._hours
        saved = share * float(np.diff(self._cost_by(np.array([now, until]), running))[0])
        # A job that would have ended in the spike makes up the rest of it too, as that is counted as saved.
        later = self._cost_by(now + lengths + delay, running) - self._cost_by(now + lengths, running)
        steps = np.searchsorted(self._edges, now + lengths, "right") - 1
        is_full = np.append(self._has_queue(), False)[steps]
        rent = guide.rent_per_machine_hour * max(float(is_full.mean()), guide.full_share) * delay / 3600
        peaks = self._peak_costs(now + lengths, np.array([delay]), job.machines).mean() / job.machines
        return float(saved - later.mean() - rent - peaks)

    def over_cap_seconds(self, start: float) -> float:
        """For how long from then the jobs could pass a cap."""
        over = (self._at_limits > self._caps + 1e-6) & (self._caps < self.guide.fleet)
        return float((over & (self._edges[1:] > start)).sum()) * 3600 * self._hours

    def _has_queue(self) -> Mask:
        most = tuning.FULL_SHARE * self.guide.fleet
        return queued(self._likely, most) > 0 if self._likely.max() > most else self._likely < 0

    def _energy_costs(self, starts: Floats, lengths: Floats) -> Floats:
        """For each machine. While there is a queue all are busy anyway, so more work only runs at its end."""
        if (running := self._queue) is None:
            step, has_queue = np.arange(len(self._prices)), self._has_queue()
            queue_ends = np.minimum.accumulate(np.where(has_queue, step[-1], step)[::-1])[::-1]
            prices = self._prices + tuning.QUEUE_WEIGHT * (self._prices[queue_ends] - self._prices)
            running = self._queue = np.append(0, prices.cumsum()) * self._hours
        by_end = self._cost_by(starts[:, None] + lengths, running)
        return np.asarray(by_end.sum(axis=1) / len(lengths) - np.interp(starts, self._edges, running))

    def _baseline_costs(self, starts: Floats, lengths: Floats, came: float) -> Floats:
        """For each machine. Lowering an event's baseline loses money, and raising it is charged the same."""
        worth = self.guide.baseline_per_machine_hour
        running, begins = np.append(0, self._by_step(worth).cumsum()) * self._hours, np.append(came, starts)
        by_end = np.interp(begins[:, None] + lengths, self._edges, running).mean(axis=1)
        added = by_end - np.interp(begins, self._edges, running)
        return np.asarray(np.abs(added[1:] - added[0]))

    def _cost_by(self, times: Floats, running: Floats) -> Floats:
        """From the `running` total of a machine's cost. Beyond the guide, power has its mean price."""
        edges = self._edges
        per_second = running[-1] / (edges[-1] - edges[0])
        return np.asarray(np.interp(times, edges, running) + np.maximum(times - edges[-1], 0) * per_second)

    def _peak_costs(self, starts: Floats, lengths: Floats, machines: float) -> Floats:
        costs = np.zeros(len(starts))
        for room in self.guide.peaks:
            busy = np.minimum(self._likely + machines, self.guide.fleet)
            if (over := np.clip(busy - self._by_step(room.machines), 0, machines)).any():
                costs += room.cost_per_machine * (self._touched(starts, float(lengths.mean())) * over).max(
                    axis=1
                )
        return costs

    def _breaches(self, starts: Floats, seconds: float, machines: float, spare: Floats) -> Floats:
        """How far each start could break a cap, if the job can then be paused for `spare` seconds.

        Only the last may break one outright.
        """
        over = np.clip(self._at_limits + machines - self._caps, 0, machines) * (self._caps < self.guide.fleet)
        if not (over := over.round(6)).any():
            return np.zeros(len(starts))
        outright = over[np.searchsorted(self._edges, starts, "right") - 1] > 0
        outright[-1] = False
        touched = self._touched(starts, seconds)
        paused = np.minimum(spare / (3600 * self._hours) / np.maximum(touched @ np.sign(over), 1), 1)
        return np.where(outright, np.inf, touched @ over * (1 - paused))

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
