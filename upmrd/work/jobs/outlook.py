"""Control of a site whose work is jobs: what is committed, and the guide for the dispatcher."""

import math
from datetime import datetime

import numpy as np

from upmrd.control.horizon import HorizonPrices
from upmrd.model.arrays import Floats
from upmrd.model.jobs import spread, wants_machines
from upmrd.model.queue import within_capacity
from upmrd.model.slots import Slots
from upmrd.model.times import local_time, unix
from upmrd.records.decision import TenantLimit
from upmrd.records.jobs import HoldGuide, HoldTerms, PeakRoom
from upmrd.sources.feeds import Feeds
from upmrd.state.agreements import Agreements
from upmrd.work.jobs.arrivals import coming_machines
from upmrd.work.jobs.lengths import OUTCOMES, JobLengths
from upmrd.work.jobs.readings import series_of

# The dispatcher looks this far past the longest deadline, which takes in most of a long job.
_HOURS_PAST_DEADLINE = 60


class JobOutlook:
    """The machines that running and waiting jobs commit in each slot, and those of jobs to come."""

    def __init__(self, feeds: Feeds, agreements: Agreements, at_least: Slots, now: datetime) -> None:
        assert feeds.jobs
        self._feeds, self._agreements, self._site = feeds, agreements, feeds.settings.site
        self._entries_mark, self._slot = agreements.store.entries_mark(), at_least.span(0, 1)
        self._terms, self._jobs = agreements.terms(self._slot), feeds.jobs.now(now)
        count = round((self._terms.deadline_hours.max() + _HOURS_PAST_DEADLINE) / at_least.hours)
        self.horizon = at_least.span(0, max(count, at_least.count))
        ended = [job for job in self._jobs.ran if job.run_seconds is not None]
        self._lengths, self._coming = JobLengths.of(ended), coming_machines(ended, self.horizon)
        self._held = {
            job.key: self._jobs.holds[job.key]
            for job in self._jobs.queue
            if job.gated and job.key in self._jobs.holds
        }
        self._committed = self._busy(now.timestamp())

    def expected_requests(self, count: int) -> Floats:
        """What is forecast to run in the first slots, as one column."""
        wanted = (self._committed.sum(axis=1) + self._coming)[:count]
        busy = within_capacity(wanted, np.full(count, float(self._site.machines)))
        return busy[:, None] * self._site.requests_per_machine_hour * self.horizon.hours

    def limits(self) -> dict[str, TenantLimit]:
        """The dispatcher does the holding, so these only tell what each tenant's jobs are let take."""
        roster, held = self._feeds.roster, [job for job in self._jobs.queue if job.key in self._held]
        oldest = np.full(len(roster.columns) + 1, math.inf)
        np.minimum.at(oldest, series_of(held, roster.columns), [self._held[job.key].due_at for job in held])
        tenants = zip(
            roster.names,
            self._committed[0, roster.column_of],
            oldest[roster.column_of],
            self._terms.deadline_hours,
            strict=True,
        )
        return {
            name: TenantLimit(
                machines=min(math.ceil(busy - 1e-6), self._site.machines),
                oldest_due=local_time(due_at, self.horizon.timezone) if due_at < math.inf else None,
            )
            for name, busy, due_at, hours in tenants
            if hours or due_at < math.inf
        }

    def guide(
        self, prices: HorizonPrices, other_kw: Floats, work_kw: float, last_end: datetime | None
    ) -> HoldGuide:
        """A busy machine adds `work_kw`."""
        site, horizon = self._site, self.horizon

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
        closes = self._feeds.calendar.boundary == "close"
        return HoldGuide(
            start=unix(horizon.start),
            slot_seconds=horizon.minutes * 60,
            timezone=horizon.timezone,
            fleet=site.machines,
            cost_per_machine_hour=((prices.per_kwh + prices.coincident_per_kwh) * work_kw).tolist(),
            coming_machines=self._coming.round(6).tolist(),
            cap_machines=machines_within(np.minimum(self._agreements.cap_kw(horizon), site.most_kw)),
            peaks=peaks,
            terms=self._hold_terms(),
            last_release=unix(self._agreements.cycle_at(horizon.start).end) if closes else None,
            last_end=unix(last_end) if last_end else None,
            lengths=dict(self._lengths.shares),
            entries_mark=self._entries_mark,
        )

    def _busy(self, now: float) -> Floats:
        columns = self._feeds.roster.columns
        queue = list(filter(wants_machines, self._jobs.queue))
        let_go = np.maximum(
            [self._held[job.key].until if job.key in self._held else now for job in queue], now
        )
        ends = let_go[:, None] + self._lengths.seconds(queue, now)
        starts = np.array(
            [job.started_at or start for job, start in zip(queue, let_go, strict=True)], dtype=float
        )
        machines, series = np.array([job.machines for job in queue]) / OUTCOMES, series_of(queue, columns)
        outcomes = starts.repeat(OUTCOMES), ends.ravel(), machines.repeat(OUTCOMES), series.repeat(OUTCOMES)
        return spread(self.horizon.edges, *outcomes, len(columns) + 1)[:, :-1] / self.horizon.hours

    def _hold_terms(self) -> dict[str, HoldTerms]:
        """Where all work is paid, holding a job adds nothing to its reward."""
        roster, terms, slot = self._feeds.roster, self._terms, self._slot
        units = self._site.requests_per_machine_hour / self._agreements.posted(slot).requests_per_unit
        seconds, rewards = (
            terms.deadline_slots(slot.hours) * slot.minutes * 60,
            terms.reward_per_unit * terms.when_held * units,
        )
        return {
            roster.columns[column]: HoldTerms(deadline_seconds=deadline, reward_per_machine_hour=reward)
            for column, deadline, reward in zip(roster.column_of, seconds, rewards, strict=True)
        }
