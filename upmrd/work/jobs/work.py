"""Jobs: the programme takes them as committed load, and the dispatcher fits held ones into its solution."""

from datetime import datetime

import numpy as np

from upmrd import tuning
from upmrd.config.settings import Pool
from upmrd.control.snapshot import Demand, PoolSnapshot
from upmrd.control.solved import Solved
from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Ints
from upmrd.model.jobs import JobsAhead
from upmrd.model.power_cost import export_per_kwh, price_per_kwh
from upmrd.model.queue import within_capacity
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.plugin_host.sources import Sources
from upmrd.records.decision import PoolDecision
from upmrd.records.jobs import HoldGuide, PeakRoom
from upmrd.state.backlog import Backlog
from upmrd.state.facts import PoolFacts
from upmrd.state.site_state import PoolAccount, PoolState
from upmrd.work.interface import Limits, Room, Usage
from upmrd.work.jobs.ahead import jobs_ahead
from upmrd.work.jobs.feed import JobFeed
from upmrd.work.jobs.guide import (
    firm_level_for_jobs,
    full_share,
    guide_for_caps,
    machines_within,
    with_events,
)
from upmrd.work.jobs.outlook import JobOutlook

JobSnapshot = PoolSnapshot[JobOutlook | None]


class Jobs:
    """A log without a scheduler cannot be held, and has no outlook."""

    is_divisible = False
    hours_past_deadline = tuning.JOB_HOURS_PAST_DEADLINE

    def __init__(self, pool: Pool, sources: Sources, feed: JobFeed, *, is_simulated: bool) -> None:
        self._fleet, self._sources, self.feed = pool.fleet, sources, feed
        self._is_given = pool.workload.forecast == "given"
        self.can_be_held, self._is_simulated = feed.supply is not None, is_simulated

    def observe(self, load: LoadHistory, slots: Slots, now: datetime) -> JobOutlook | None:
        return JobOutlook.of(self.feed.now(now), self.feed.roster, slots, now) if self.can_be_held else None

    def jobs_ahead(self, slots: Slots, now: datetime) -> JobsAhead:
        seen_at = min(now, slots.start) if self._is_given else now
        given = self.feed.logged(now) if self._is_given else None
        any_job = self._is_simulated or self._sources.has_job_log
        can_pause = any_job or self._sources.can_pause
        view = self.feed.known(seen_at)
        return jobs_ahead(view, given, slots, seen_at.timestamp(), self._fleet.machines, can_pause, any_job)

    def demand(self, pool: JobSnapshot) -> Demand:
        """Holding is the dispatcher's, so to the programme no job can wait."""
        no_deadlines, fleet = np.zeros(len(pool.roster.names), dtype=np.int64), self._fleet.machines
        if (jobs := pool.work) is None:
            return Demand(no_deadlines)
        busy = within_capacity(
            jobs.committed.sum(axis=1) + jobs.coming, np.full(len(jobs.coming), float(fleet))
        )
        most = min(jobs.most_machines + float(jobs.coming[0]), fleet)
        per_machine, cut = pool.requests_per_machine, None
        if self._sources.has_scheduler:  # It is only shown, and a backtest shows no outlook.
            last_week = pool.load.filled[-7 * 1440 // pool.slots.minutes :]
            cut = jobs.most_cut(pool.roster, pool.agreed, last_week.sum(axis=0))
        return Demand(no_deadlines, None, busy * per_machine, most * per_machine, jobs.waiting_machines, cut)

    def orders(self, pool: JobSnapshot, solved: Solved) -> tuple[PoolDecision, HoldGuide | None]:
        """The guide is the solution in machines: its prices, and the room that it leaves under each level."""
        fleet, slots, site, problem = self._fleet, pool.slots, solved.snapshot, solved.problem
        decision = solved.pools[pool.number]
        if (jobs := pool.work) is None:
            return decision, None
        if not fleet.break_even_slots(problem.price_per_kwh, slots.hours):  # A job may end at any moment.
            decision = decision.model_copy(update={"machines": fleet.min_machines})
        prices = price_per_kwh(problem.horizon.costs, slots.count)
        work_kw = problem.pools[pool.number].work_kwh / slots.hours
        # Where solar is spare, a job costs only what exporting would have earned.
        prices += (export_per_kwh(problem.horizon.costs, slots.count) - prices) * solved.exports
        peaks = [
            PeakRoom(
                machines=machines_within(
                    fleet, solved.room_for_jobs(np.where(cost.window, cost.safe_kw, np.inf))[pool.number]
                ),
                cost_per_machine=cost.per_kw * work_kw,
            )
            for cost in problem.demand_costs
        ]
        solution = {
            "cost_per_machine_hour": (prices * work_kw).tolist(),
            "peaks": peaks,
            "coming_machines": jobs.coming.round(6).tolist(),
            "lengths": dict(jobs.lengths.shares),
            "last_end": site.until and unix(site.until),
            "rest_kw": solved.rest_kw(pool.number).round(6).tolist(),
            "rent_per_machine_hour": pool.roster.rent_per_machine_hour(pool.settings.pricing, fleet),
            "full_share": full_share(pool.roster.total(pool.load.filled) / pool.requests_per_machine, fleet),
        }
        firm_kw = firm_level_for_jobs(problem.events, slots, fleet, pool.agreed)
        most_kw = np.minimum(site.in_force.cap_kw, firm_kw).clip(max=site.settings.site.most_kw)
        room_kw = solved.room_for_jobs(most_kw)[pool.number]
        guide = guide_for_caps(site.settings, pool.settings, slots, site.in_force, pool.agreed, room_kw)
        return decision, with_events(guide.model_copy(update=solution), problem.events, slots, work_kw)

    def limits(self, pool: JobSnapshot, solved: Solved, decision: PoolDecision) -> Limits:
        jobs = pool.work
        return Limits(jobs.limits(pool.roster, pool.agreed.terms, self._fleet.machines) if jobs else {})

    def warnings(self, now: datetime) -> list[str]:
        if not self.can_be_held:
            return [
                "a job log cannot be held, so no reward is offered; backtest it, or use a scheduler's plugin"
            ]
        return [] if self._is_simulated else self._sources.scheduler_problems(now)

    @staticmethod
    def usage(state: PoolState, account: PoolAccount, tenants: Ints, facts: PoolFacts, room: Room) -> Usage:
        """The scheduler has the queue, so nothing is inferred. A wait is the time that upmrd held a job."""
        readings, totals, slot = facts.readings, account.by_tenant, account.next_slot
        jobs = readings.jobs
        assert jobs
        served = np.zeros(len(state.names))
        served[tenants] = readings.arrived
        state.backlog, state.watch.queued_requests[:] = Backlog(), 0
        state.watch.queued_requests[tenants] = np.nan_to_num(readings.waiting)
        totals.served_requests += served
        totals.request_hours_waited[tenants] += jobs.waited
        totals.longest_wait_hours[tenants] = np.maximum(totals.longest_wait_hours[tenants], jobs.longest_wait)
        totals.late_requests[tenants] += jobs.late
        account.by_slot.prompt_requests[slot] = np.where(
            readings.unmeasured, readings.arrived, jobs.unheld
        ).sum()
        account.by_slot.capacity_requests[slot] = facts.capacity(state.machines, room.alone_kw)
        # A job earns what was on offer when it was held, whenever it runs.
        unheld, late = float(jobs.unheld.sum()), float(jobs.late.sum())
        totals.paused_machine_hours[tenants] += jobs.paused
        totals.pause_credit[tenants] += jobs.credit
        totals.reward[tenants] += jobs.credit
        paused = float(jobs.paused.sum()) / facts.cycle.hours
        has_moved = bool(jobs.waited.any()) or paused > 0
        return Usage(
            unheld, served, 0 * readings.arrived, readings.arrived, late, jobs.reward, has_moved, paused
        )
