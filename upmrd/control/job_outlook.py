"""Control of a site whose work is jobs: what is committed, and the guide by which the dispatcher holds more."""

import math
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from upmrd.control.horizon import HorizonPrices
from upmrd.forecast.job_arrivals import coming_machines
from upmrd.forecast.job_lengths import OUTCOMES, JobLengths
from upmrd.inputs.job_work import edges_of, series_of
from upmrd.inputs.jobs import JobsNow
from upmrd.model.arrays import Floats
from upmrd.model.jobs import spread
from upmrd.model.offer import Terms
from upmrd.model.problem import Roster
from upmrd.model.queue import within_capacity
from upmrd.model.site import Site
from upmrd.model.slots import Slots
from upmrd.model.times import local_time, unix
from upmrd.records.decision import TenantLimit
from upmrd.records.jobs import HoldGuide, HoldTerms, PeakRoom

# The dispatcher looks this far past the longest deadline, which takes in most of a long job.
HOURS_PAST_DEADLINE = 60


@dataclass(frozen=True, eq=False)
class JobOutlook:
    """Machines in each slot of the `horizon`. Each series' are `committed` by its running and waiting jobs."""

    horizon: Slots
    jobs: JobsNow
    lengths: JobLengths
    committed: Floats
    coming: Floats

    @classmethod
    def of(cls, jobs: JobsNow, roster: Roster, horizon: Slots, now: datetime) -> "JobOutlook":
        ended = [job for job in jobs.ran if job.run_seconds is not None]
        lengths, seconds = JobLengths.of(ended), now.timestamp()
        queue = [job for job in jobs.queue if job.started_at is not None or job.ready_at is not None]
        held_until = [hold.until if job.gated and (hold := jobs.holds.get(job.key)) else 0.0 for job in queue]
        starts = np.maximum(held_until, seconds)
        ends = starts[:, None] + lengths.seconds(queue, seconds)
        starts = np.array(
            [job.started_at or start for job, start in zip(queue, starts, strict=True)], dtype=float
        )
        machines, series = (
            np.array([job.machines for job in queue]) / OUTCOMES,
            series_of(queue, roster.columns),
        )
        outcomes = starts.repeat(OUTCOMES), ends.ravel(), machines.repeat(OUTCOMES), series.repeat(OUTCOMES)
        committed = spread(edges_of(horizon), *outcomes, len(roster.columns) + 1)[:, :-1] / horizon.hours
        return cls(horizon, jobs, lengths, committed, coming_machines(ended, horizon))

    def expected_requests(self, site: Site, count: int) -> Floats:
        """What is forecast to run in the first slots, as one column."""
        wanted = (self.committed.sum(axis=1) + self.coming)[:count]
        busy = within_capacity(wanted, np.full(count, float(site.machines)))
        return busy[:, None] * site.requests_per_machine_hour * self.horizon.hours

    def limits(self, roster: Roster, terms: Terms, site: Site) -> dict[str, TenantLimit]:
        """The dispatcher does the holding, so these only tell what each tenant's jobs are let take."""
        held = [job for job in self.jobs.queue if job.gated and job.key in self.jobs.holds]
        oldest = np.full(len(roster.columns) + 1, math.inf)
        np.minimum.at(
            oldest, series_of(held, roster.columns), [self.jobs.holds[job.key].due_at for job in held]
        )
        return {
            name: TenantLimit(
                machines=min(math.ceil(self.committed[0, column] - 1e-6), site.machines),
                oldest_due=local_time(oldest[column], self.horizon.timezone)
                if oldest[column] < math.inf
                else None,
            )
            for name, column, hours in zip(roster.names, roster.column_of, terms.deadline_hours, strict=True)
            if hours or oldest[column] < math.inf
        }

    def guide(
        self,
        site: Site,
        prices: HorizonPrices,
        room_kw: Floats,
        other_kw: Floats,
        work_kw: float,
        terms: dict[str, HoldTerms],
        bounds: tuple[float | None, float | None],
    ) -> HoldGuide:
        """`room_kw` is the lower of the caps and the grid's limit. A busy machine adds `work_kw`."""

        def machines_within(most_kw: Floats) -> list[float]:
            busy = np.array([0.0, site.min_machines, site.machines])
            return list(np.interp(most_kw - other_kw, site.steady_kw(busy), busy).round(6).tolist())

        peaks = [
            PeakRoom(
                machines=machines_within(np.where(window.steps, window.harmless_kw, math.inf)),
                cost_per_machine=window.harm.per_kw * work_kw,
            )
            for window in prices.windows
        ]
        return HoldGuide(
            start=unix(self.horizon.start),
            slot_seconds=self.horizon.minutes * 60,
            timezone=self.horizon.timezone,
            fleet=site.machines,
            cost_per_machine_hour=((prices.per_kwh + prices.coincident_per_kwh) * work_kw).tolist(),
            coming_machines=self.coming.round(6).tolist(),
            cap_machines=machines_within(room_kw),
            peaks=peaks,
            terms=terms,
            last_release=bounds[0],
            last_end=bounds[1],
            lengths=dict(self.lengths.shares),
        )


def hold_terms(
    roster: Roster, terms: Terms, slot: Slots, machine_hours_per_unit: float
) -> dict[str, HoldTerms]:
    """Where all work is paid, holding a job adds nothing to its reward."""
    seconds = terms.deadline_slots(slot.hours) * slot.minutes * 60
    rewards = terms.reward_per_unit * terms.when_held / machine_hours_per_unit
    return {
        roster.columns[column]: HoldTerms(deadline_seconds=deadline, reward_per_machine_hour=reward)
        for column, deadline, reward in zip(roster.column_of, seconds, rewards, strict=True)
    }
