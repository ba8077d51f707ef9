"""Trying terms on a pool's jobs: the daemon's own dispatcher, a simulated scheduler, and the bill."""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from upmrd import tuning
from upmrd.forecast.weeks import with_last_day_again
from upmrd.model.arrays import Floats
from upmrd.model.bill import compute_bill
from upmrd.model.demand_response import cost_in_events, event_price
from upmrd.model.jobs import Job
from upmrd.model.power_cost import PowerCost, export_per_kwh, price_per_kwh
from upmrd.model.problem import PoolProblem, Problem
from upmrd.model.site import DEFAULT_POOL
from upmrd.model.tariff import Tariff
from upmrd.model.times import unix
from upmrd.records.jobs import HoldGuide, PeakRoom
from upmrd.state.agreements import Agreed
from upmrd.store.store import Store
from upmrd.tariffs.costs import ConvexTariff, convex_costs
from upmrd.work.jobs.arrivals import JobArrivals
from upmrd.work.jobs.dispatched_cluster import DispatchedCluster
from upmrd.work.jobs.guide import bare_guide, firm_level_for_jobs, full_share, machines_within, with_events
from upmrd.work.jobs.readings import job_work
from upmrd.work.jobs.simulated_scheduler import EasyCluster, as_scheduled
from upmrd.work.jobs.waits import Waits

# So that rounding does not read as a cap that was passed.
_CRUMB_KW = 1e-4


@dataclass(frozen=True, eq=False)
class Trial:
    """Tables are by slot and series, in machine-hours. `reward` and `credit` are by series.

    `kw` is the pool's power, and `idle_kw` the part of it that paused machines add.
    """

    served: Floats
    held: Floats
    paused: Floats
    reward: Floats
    credit: Floats
    kw: Floats
    idle_kw: Floats


class Trials:
    """Of one pool, beside the rest of the site as it is forecast. The battery is left to the programme."""

    def __init__(self, problem: Problem, pool: PoolProblem) -> None:
        assert pool.jobs
        self.problem, self.pool, self.jobs, self.count = problem, pool, pool.jobs, 0
        others_kwh = sum(one.work_kwh for one in problem.pools if one.name != pool.name)
        self._rest_kw = (others_kwh + problem.net_other_kwh) / problem.slots.hours
        self._unheld: dict[int, Trial] = {}
        self._tried: dict[object, Trial] = {}

    def tariff(self, period: int) -> Tariff:
        periods = self.problem.periods
        return periods[period % len(periods)].tariff if periods else self.problem.tariff

    def unheld(self, period: int) -> Trial:
        if period not in self._unheld:
            ran = as_scheduled(self.jobs.periods[period], self.pool.fleet.machines, self.jobs.began)
            self._unheld[period] = self._outcome(ran, Waits())
        return self._unheld[period]

    def run(
        self,
        agreed: Agreed,
        period: int,
        tariff: Tariff,
        cap_kw: Floats | None = None,
        stop: int | None = None,
    ) -> Trial:
        """No job waits from the slot `stop` on."""
        firm_kw = firm_level_for_jobs(tariff.events, self.problem.slots, self.pool.fleet, agreed)
        site_kw = np.minimum(firm_kw, np.inf if cap_kw is None else cap_kw)
        most_kw = site_kw.clip(max=self.problem.grid_limit_kw) - self._rest_kw
        is_idle = agreed.for_caps_only and np.isinf(most_kw).all() and not tariff.events
        if is_idle or not agreed.terms.deadline_hours.any():
            return self.unheld(period)
        arrays = agreed.terms.deadline_hours, agreed.reward_per_machine_hour, agreed.pause_credit, most_kw
        key = period, id(tariff), stop, agreed.for_caps_only, *(one.tobytes() for one in arrays)
        if key not in self._tried:
            self._tried[key] = self._simulated(agreed, period, tariff, most_kw - _CRUMB_KW, stop)
            self.count += 1
        return self._tried[key]

    def prices(self, period: int, tariff: Tariff) -> Floats:
        """Of a machine-hour's work, in each slot. Where solar is spare, it costs what exports earn."""
        pool, slots, unheld = self.pool, self.problem.slots, self.unheld(period)
        costs, busy = self._costs(unheld, tariff.for_control()), unheld.served.sum(axis=1)
        per_kwh = np.where(
            unheld.kw + self._rest_kw < 0,
            export_per_kwh(costs.prices, slots.count),
            price_per_kwh(costs.prices, slots.count),
        )
        work_kwh = pool.fleet.extra_work_kwh(busy * pool.fleet.requests_per_machine_hour, slots.hours)
        return np.asarray((per_kwh + costs.event_price.per_kwh) * work_kwh / slots.hours)

    def cost(self, trial: Trial, agreed: Agreed | None, period: int, tariff: Tariff) -> float:
        """With what is paid to tenants, the price of carbon, and the work that is left to the next cycle."""
        slots, costs = self.problem.slots, self._costs(self.unheld(period), tariff)
        grid_kwh = (trial.kw + self._rest_kw) * slots.hours
        drawn = compute_bill(tariff, grid_kwh).total + costs.later_cost(grid_kwh, slots)
        carbon = float(costs.carbon.per_kwh @ np.maximum(grid_kwh, 0))
        paid = self.paid(trial, agreed, period).sum() if agreed else 0.0
        forgone = cost_in_events(tariff.events, slots, grid_kwh)
        return float(drawn + carbon + paid + forgone + self.carried_cost(trial, period, tariff))

    def cut_payment(self, trial: Trial, period: int, tariff: Tariff) -> float:
        """For drawing less in events than the jobs would have."""
        slots, cut_kw = self.problem.slots, self.unheld(period).kw - trial.kw
        return float(event_price(tariff.events, slots).per_kwh @ cut_kw) * slots.hours

    def paid(self, trial: Trial, agreed: Agreed, period: int) -> Floats:
        """To each tenant."""
        by_tenant = self.pool.roster.by_tenant
        for_all = by_tenant(self.unheld(period).served.sum(axis=0)) * agreed.reward_per_machine_hour
        return by_tenant(trial.credit + trial.reward) + for_all * (not agreed.terms.when_held)

    def carried_cost(self, trial: Trial, period: int, tariff: Tariff) -> float:
        if self.problem.boundary == "free":
            return 0.0
        left = float(self.unheld(period).served.sum() - trial.served.sum())
        return left * self.pool.fleet.busy_kwh(1.0) * float(tariff.price_per_kwh.mean()) + 0.0

    def over_cap_kw(self, trial: Trial) -> float:
        """Added up over the slots."""
        cap_kw = self.problem.cap_kw
        return 0.0 if cap_kw is None else float(np.maximum(trial.kw + self._rest_kw - cap_kw, 0).sum())

    def _costs(self, unheld: Trial, tariff: Tariff) -> ConvexTariff:
        return convex_costs(tariff, (unheld.kw + self._rest_kw) * self.problem.slots.hours)

    def _simulated(
        self, agreed: Agreed, period: int, tariff: Tariff, most_kw: Floats, stop: int | None
    ) -> Trial:
        pool, jobs, slots = self.pool, self.jobs, self.problem.slots
        whole = self._guide(agreed, period, tariff, most_kw)
        with (
            TemporaryDirectory(prefix="upmrd-") as folder,
            closing(Store(Path(folder), durable=False)) as store,
        ):
            own, cluster = store.pool(), EasyCluster(jobs.periods[period], pool.fleet.machines, jobs.began)
            with store.transaction():
                own.holds.save(jobs.holds)
                own.pauses.save(jobs.pauses)
                dispatched = DispatchedCluster(
                    cluster, store, DEFAULT_POOL, unix(slots.start), attrgetter("pausable")
                )
                for slot in range(0, min(stop or slots.count, slots.count), 60 // slots.minutes):
                    dispatched.follow(self._from_slot(whole, slot))
                    dispatched.run_until(min(unix(slots.at(slot)) + 3600, unix(slots.end)))
                ran, waits = dispatched.finish()
        earlier = {one.key for one in jobs.holds}
        holds = {key: one for key, one in waits.holds.items() if key not in earlier}
        pauses = {
            key: [one for one in some if one.paused_at >= jobs.began] for key, some in waits.pauses.items()
        }
        return self._outcome(ran, Waits(holds, pauses))

    def _outcome(self, ran: list[Job], waits: Waits) -> Trial:
        fleet, slots = self.pool.fleet, self.problem.slots
        work = job_work(ran, waits, slots, self.pool.roster.columns, math.inf)
        served = work["served"]
        # A real cluster's jobs can come to more than `site.machines`.
        most = fleet.machines * slots.hours
        served *= most / np.maximum(served.sum(axis=1, keepdims=True), most)
        busy, paused = (one.sum(axis=1) / slots.hours for one in (served, work["paused"]))
        idle_kw = fleet.paused_kw(busy, paused)
        reward, credit = (work[one].sum(axis=0) for one in ("reward", "credit"))
        power_kw = fleet.steady_kw(busy) + idle_kw
        return Trial(served, work["held"], work["paused"], reward, credit, power_kw, idle_kw)

    @cached_property
    def _arrivals(self) -> JobArrivals:
        slots = self.problem.slots
        hours = self.pool.pricing.max_deadline_hours + tuning.JOB_HOURS_PAST_DEADLINE
        return JobArrivals.of(self.jobs.runs, slots.span(0, round(hours / slots.hours)))

    def _guide(self, agreed: Agreed, period: int, tariff: Tariff, most_kw: Floats) -> HoldGuide:
        """For the whole cycle, and beyond it with its last day over again. It knows the prices."""
        pool, fleet, slots, unheld = self.pool, self.pool.fleet, self.problem.slots, self.unheld(period)
        unlimited = np.full(self._arrivals.horizon.count, np.inf)
        further = slots.span(0, slots.count + len(unlimited))
        room_kw = np.append(most_kw, unlimited.clip(max=self.problem.grid_limit_kw - self._rest_kw.max()))
        guide = bare_guide(fleet, pool.roster, further, agreed, room_kw)
        peaks = [
            PeakRoom(
                machines=machines_within(fleet, np.append(self._free_kw(one, unheld), unlimited)),
                cost_per_machine=one.per_kw * fleet.busy_kwh(1.0),
            )
            for one in self._costs(unheld, tariff).peaks
        ]
        solution = {
            "cost_per_machine_hour": with_last_day_again(self.prices(period, tariff), further).tolist(),
            "peaks": peaks,
            "lengths": dict(self.jobs.lengths),
            "last_release": unix(slots.end) if self.problem.boundary == "close" else None,
            "rent_per_machine_hour": pool.roster.rent_per_machine_hour(pool.pricing, fleet),
            "full_share": full_share(unheld.served.sum(axis=1) / slots.hours, fleet),
        }
        return with_events(guide.model_copy(update=solution), tariff.events, further, fleet.busy_kwh(1.0))

    def _free_kw(self, peak: PowerCost, unheld: Trial) -> Floats:
        """As in control: up to the baseline's peak so far, or the one that even its quietest week sets."""
        baseline_kw, week = (unheld.kw + self._rest_kw) * peak.window, 7 * 1440 // self.problem.slots.minutes
        sure_kw = min(
            baseline_kw[first : first + week].max()
            for first in range(0, max(len(baseline_kw) - week, 0) + 1, week)
        )
        least_kw = max(sure_kw, min(one.above_kw for one in peak.hinges))
        level_kw = np.maximum.accumulate(baseline_kw).clip(least_kw)
        return np.where(peak.window, level_kw - self._rest_kw, np.inf)

    def _from_slot(self, whole: HoldGuide, slot: int) -> HoldGuide:
        span = slice(slot, slot + self._arrivals.horizon.count)
        part = {
            "start": whole.start + slot * whole.slot_seconds,
            "cost_per_machine_hour": whole.cost_per_machine_hour[span],
            "coming_machines": self._arrivals.machines(slot).round(6).tolist(),
            "cap_machines": whole.cap_machines[span],
            "peaks": [one.model_copy(update={"machines": one.machines[span]}) for one in whole.peaks],
            "baseline_per_machine_hour": whole.baseline_per_machine_hour[span],
        }
        return whole.model_copy(update=part)


def with_jobs_as_load(problem: Problem, trials: Mapping[str, Trial]) -> Problem:
    """To the programme, what those pools' jobs did is load that cannot wait."""

    def fixed(pool: PoolProblem) -> PoolProblem:
        if pool.name not in trials:
            return pool
        series = trials[pool.name].served * pool.fleet.requests_per_machine_hour
        return replace(pool, series=series, is_offered=False, jobs=None, job_card=None)

    idle_kw = sum(one.idle_kw for one in trials.values())
    return replace(problem.with_pools(fixed), other_kw=problem.other_kw + idle_kw)
