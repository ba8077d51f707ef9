"""Which running jobs to pause or resume. No I/O and no clock. docs/jobs.md gives the method."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from upmrd import tuning
from upmrd.model.jobs import Job, JobPause
from upmrd.records.jobs import HoldGuide
from upmrd.work.jobs.timing import Timing

_CRUMB = 1e-6


@dataclass(frozen=True, slots=True)
class Pausable:
    """A job whose tenant has agreed. It may be paused until `latest`."""

    job: Job
    credit_per_machine_hour: float
    latest: float
    resumed_at: float
    pause: JobPause | None

    def has_rested(self, now: float) -> bool:
        return now - self.resumed_at >= tuning.LEAST_PAUSE_SECONDS


class Pausing:
    """What one guide says of one moment. Machines count by their power, so a paused one may count too."""

    def __init__(self, guide: HoldGuide, now: float) -> None:
        assert guide.power
        self._guide, self._now, self.share = guide, now, guide.power.pause_share
        self._slot = slot = int((now - guide.start) // guide.slot_seconds)
        self.cap_machines = self._least_cap(slot, slot)

    @property
    def cap_ends_at(self) -> float:
        return self._end_of(one < self._guide.fleet for one in self._guide.cap_machines[self._slot :])

    def spike_ends_at(self, credit_per_machine_hour: float) -> float:
        """Now, unless pausing a machine saves more than the credit and the usual cost of its work."""
        costs = self._guide.cost_per_machine_hour
        least = (sum(costs) / len(costs) + credit_per_machine_hour) / self.share
        return self._end_of(one > least and not self._guide.for_caps_only for one in costs[self._slot :])

    def for_prices(self, jobs: Sequence[Pausable], timing: Timing) -> Iterator[tuple[Pausable, float]]:
        """Those that gain by waiting out the spike, or its dearest hours, and until when."""
        guide, now = self._guide, self._now
        ahead = np.array(guide.cost_per_machine_hour[self._slot : self._slot + 86_400 // guide.slot_seconds])
        dearer_seconds = guide.slot_seconds * int((ahead > ahead[0]).sum())
        for one in jobs:
            ends_at, latest = self.spike_ends_at(one.credit_per_machine_hour), one.latest
            # A cap that is still to come has first call on the deadline.
            if capped_seconds := timing.over_cap_seconds(min(ends_at, latest)):
                latest -= capped_seconds + one.job.repeat_seconds + tuning.LEAST_PAUSE_SECONDS
            until = min(ends_at, latest)
            is_steady = one.pause or (one.has_rested(now) and until - now >= tuning.LEAST_PAUSE_SECONDS)
            if not is_steady or until <= now or latest - now <= dearer_seconds:
                continue
            gain = timing.pause_gain(one.job, until, self.share, repeats=one.pause is None)
            if gain > one.credit_per_machine_hour * (until - now) / 3600:
                yield one, until

    def for_the_cap(self, jobs: Iterable[Pausable], busy: float) -> Iterator[Pausable]:
        """As few machines as will do, from the jobs that are least harmed and can stay paused longest."""
        excess, ends_at, now = (busy - self.cap_machines) / self.share, self.cap_ends_at, self._now
        if excess <= _CRUMB:
            return

        def rank(one: Pausable) -> tuple[float, ...]:
            return one.job.repeat_seconds, -min(one.latest, ends_at), -one.has_rested(now), -one.job.machines

        too_wide = []
        for one in sorted(jobs, key=rank):
            if one.job.machines > excess + _CRUMB:
                too_wide.append(one)
            else:
                excess -= one.job.machines
                yield one
        if excess > _CRUMB and too_wide:
            yield min(too_wide, key=lambda one: one.job.machines)

    def to_resume(self, jobs: Iterable[Pausable], busy: float) -> Iterator[Pausable]:
        """One step of the ramp, from the paused jobs that no price keeps. The first to fall due go first."""
        guide, now, slot = self._guide, self._now, self._slot
        soon = int((now + tuning.LEAST_PAUSE_SECONDS - guide.start) // guide.slot_seconds)
        # Without room for the jobs that are about to come, the same one would be paused again.
        most = self._least_cap(slot, soon) - guide.coming_machines[slot]
        step = tuning.RAMP_SHARE * guide.fleet
        for one in sorted(jobs, key=lambda one: one.latest):
            after, waiting_cost = busy + self.share * one.job.machines, one.credit_per_machine_hour / 3600
            is_fresh = one.pause and now - one.pause.paused_at < tuning.LEAST_PAUSE_SECONDS
            sets_a_peak = any(
                after > room.machines[slot] + _CRUMB
                and room.cost_per_machine * self.share > waiting_cost * (one.latest - now)
                for room in guide.peaks
            )
            if step > 0 and after <= most + _CRUMB and not (sets_a_peak or (is_fresh and most < math.inf)):
                busy, step = after, step - one.job.machines
                yield one

    def _least_cap(self, first: int, last: int) -> float:
        least = min(self._guide.cap_machines[first : last + 1])
        return least if least < self._guide.fleet else math.inf

    def _end_of(self, run: Iterable[bool]) -> float:
        """Of the slots from this one for which something holds."""
        guide, slot = self._guide, self._slot
        for holds in run:
            if not holds:
                break
            slot += 1
        return max(guide.start + slot * guide.slot_seconds, self._now)
