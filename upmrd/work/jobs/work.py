"""Jobs: the programme takes them as committed load, and the dispatcher fits held ones into its solution."""

from datetime import datetime

import numpy as np

from upmrd import tuning
from upmrd.config.settings import Settings
from upmrd.control.problem import Solved
from upmrd.control.snapshot import Demand, Snapshot
from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Ints
from upmrd.model.power_cost import price_per_kwh
from upmrd.model.queue import within_capacity
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.plugin_host.sources import Sources
from upmrd.records.decision import Decision, Orders
from upmrd.records.jobs import PeakRoom
from upmrd.state.backlog import Backlog
from upmrd.state.facts import SlotFacts
from upmrd.state.site_state import CycleAccount, SiteState
from upmrd.work.interface import Limits, Usage
from upmrd.work.jobs.feed import JobFeed
from upmrd.work.jobs.guide import guide_for_caps, machines_within
from upmrd.work.jobs.outlook import JobOutlook

JobSnapshot = Snapshot[JobOutlook | None]


class Jobs:
    """A log without a scheduler cannot be held, and has no outlook."""

    is_divisible = False
    hours_past_deadline = tuning.JOB_HOURS_PAST_DEADLINE

    def __init__(self, settings: Settings, sources: Sources, feed: JobFeed, *, is_simulated: bool) -> None:
        self._settings, self._sources, self.feed = settings, sources, feed
        self.can_be_held, self._is_simulated = feed.supply is not None, is_simulated

    def observe(self, load: LoadHistory, slots: Slots, now: datetime) -> JobOutlook | None:
        return JobOutlook.of(self.feed.now(now), self.feed.roster, slots, now) if self.can_be_held else None

    def demand(self, snapshot: JobSnapshot) -> Demand:
        """Holding is the dispatcher's, so to the programme no job can wait."""
        no_deadlines = np.zeros(len(snapshot.roster.names), dtype=np.int64)
        fleet = self._settings.site.machines
        if (jobs := snapshot.work) is None:
            return Demand(no_deadlines)
        busy = within_capacity(
            jobs.committed.sum(axis=1) + jobs.coming, np.full(len(jobs.coming), float(fleet))
        )
        most = min(jobs.most_machines + float(jobs.coming[0]), fleet)
        return Demand(
            no_deadlines, None, busy * snapshot.requests_per_machine, most * snapshot.requests_per_machine
        )

    def orders(self, snapshot: JobSnapshot, solved: Solved) -> Orders:
        """The guide is the solution in machines: its prices, and the room that it leaves under each level."""
        site, slots, problem, decision = self._settings.site, snapshot.slots, solved.problem, solved.decision
        if (jobs := snapshot.work) is None:
            return Orders(decision)
        if not site.break_even_slots(problem.price_per_kwh, slots.hours):  # A job may end at any moment.
            decision = decision.model_copy(update={"machines": site.min_machines})
        # The battery's setpoint stands for this slot. In later ones it makes way for the jobs.
        other_kw = snapshot.other.ahead_kw + snapshot.other.surprise_kw
        other_kw[0] += decision.battery_kwh / slots.hours
        prices, work_kw = price_per_kwh(problem.horizon.costs, slots.count), problem.work_kwh / slots.hours
        peaks = [
            PeakRoom(
                machines=machines_within(site, np.where(cost.window, cost.safe_kw, np.inf) - other_kw),
                cost_per_machine=cost.per_kw * work_kw,
            )
            for cost in problem.demand_costs
        ]
        solution = {
            "cost_per_machine_hour": (prices * work_kw).tolist(),
            "peaks": peaks,
            "coming_machines": jobs.coming.round(6).tolist(),
            "lengths": dict(jobs.lengths.shares),
            "last_end": snapshot.until and unix(snapshot.until),
        }
        guide = guide_for_caps(self._settings, snapshot.roster, slots, snapshot.in_force, other_kw)
        return Orders(decision, guide.model_copy(update=solution))

    def limits(self, snapshot: JobSnapshot, solved: Solved, decision: Decision) -> Limits:
        jobs, fleet = snapshot.work, self._settings.site.machines
        return Limits(jobs.limits(snapshot.roster, snapshot.in_force.terms, fleet) if jobs else {})

    def warnings(self, now: datetime) -> list[str]:
        if not self.can_be_held:
            return [
                "a job log cannot be held, so no reward is offered; backtest it, or use a scheduler's plugin"
            ]
        return [] if self._is_simulated else self._sources.scheduler_problems(now)

    @staticmethod
    def usage(
        state: SiteState, account: CycleAccount, tenants: Ints, facts: SlotFacts, other_kw: float
    ) -> Usage:
        """The scheduler has the queue, so nothing is inferred. A wait is the time that upmrd held a job."""
        readings = facts.readings
        totals = account.by_tenant
        slot = account.next_slot
        jobs = facts.readings.jobs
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
        account.by_slot.capacity_requests[slot] = facts.capacity(state.machines, other_kw)
        # A job earns what was on offer when it was held, whenever it runs.
        unheld, late, waited = float(jobs.unheld.sum()), float(jobs.late.sum()), bool(jobs.waited.any())
        return Usage(unheld, served, 0 * readings.arrived, readings.arrived, late, jobs.reward, waited)
