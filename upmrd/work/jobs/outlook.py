"""The machines that running and waiting jobs commit in each slot ahead, and those of jobs to come."""

import math
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.jobs import spread, wants_machines
from upmrd.model.offer import Terms
from upmrd.model.roster import Roster
from upmrd.model.slots import Slots
from upmrd.model.times import local_time
from upmrd.records.decision import TenantLimit
from upmrd.state.agreements import Agreed
from upmrd.work.jobs.arrivals import JobArrivals
from upmrd.work.jobs.feed import JobsNow
from upmrd.work.jobs.lengths import OUTCOMES, JobLengths
from upmrd.work.jobs.readings import series_of


@dataclass(frozen=True, eq=False)
class JobOutlook:
    """`committed` is by slot and series. The first slot would take `most_machines` if no job ended in it."""

    slots: Slots
    lengths: JobLengths
    committed: Floats
    most_machines: float
    coming: Floats
    oldest_due: Floats
    """Of each series' held jobs."""
    waiting_machines: float
    """Of the jobs that are held or paused beyond the first slot."""
    pausable_share: Floats
    """Of each series' machines, by what its jobs say."""

    @classmethod
    def of(cls, jobs: JobsNow, roster: Roster, slots: Slots, at: datetime) -> "JobOutlook":
        now, width = at.timestamp(), len(roster.columns) + 1
        lengths, holds = jobs.history.lengths, jobs.waits.holds
        queue = list(filter(wants_machines, jobs.queue))
        held = [job for job in jobs.queue if job.gated and job.key in holds]
        until, oldest = {job.key: holds[job.key].until for job in held}, np.full(width, math.inf)
        np.minimum.at(oldest, series_of(held, roster.columns), [holds[job.key].due_at for job in held])
        paused = [job for job in queue if job.paused]
        until |= {one.key: one.until for _, one in jobs.waits.pauses_of(paused)}
        let_go = np.maximum([until.get(job.key, now) for job in queue], now)
        ends = let_go[:, None] + lengths.seconds(queue, now)
        starts = np.array(
            [one if job.paused else job.started_at or one for job, one in zip(queue, let_go, strict=True)],
            dtype=float,
        )
        machines, series = np.array([job.machines for job in queue]), series_of(queue, roster.columns)
        shares = (machines / OUTCOMES).repeat(OUTCOMES)
        busy = spread(
            slots.edges, starts.repeat(OUTCOMES), ends.ravel(), shares, series.repeat(OUTCOMES), width
        )
        most = float(machines[(starts < slots.edges[1]) & (series < width - 1)].sum())
        coming = JobArrivals.of(jobs.history.runs, slots).machines()
        return cls(
            slots,
            lengths,
            busy[:, :-1] / slots.hours,
            most,
            coming,
            oldest,
            float(machines[let_go >= slots.edges[1]].sum()),
            np.bincount(series, machines * [job.pausable for job in queue], width)[:-1]
            / np.maximum(np.bincount(series, machines, width)[:-1], 1e-9),
        )

    def most_cut(self, roster: Roster, agreed: Agreed, usual: Floats) -> Floats:
        """The machines that holds and pauses could free, by slot. `usual` is each series' recent work."""
        can_wait = np.bincount(roster.column_of, agreed.terms.deadline_hours, len(usual)) > 0
        can_pause = np.bincount(roster.column_of, ~np.isnan(agreed.pause_credit), len(usual)) > 0
        held = self.coming * float(usual @ can_wait) / max(float(usual.sum()), 1e-9)
        return np.asarray(held + self.committed @ (self.pausable_share * can_pause))

    def limits(self, roster: Roster, terms: Terms, fleet: int) -> dict[str, TenantLimit]:
        """The dispatcher does the holding, so these only tell what each tenant's jobs are let take."""
        columns = self.committed[0, roster.column_of], self.oldest_due[roster.column_of], terms.deadline_hours
        return {
            name: TenantLimit(
                machines=min(math.ceil(busy - 1e-6), fleet),
                oldest_due=local_time(due_at, self.slots.timezone) if due_at < math.inf else None,
            )
            for name, busy, due_at, hours in zip(roster.names, *columns, strict=True)
            if hours or due_at < math.inf
        }
