"""A snapshot and its work's demand, as the programme takes them. No I/O and no clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from upmrd import tuning
from upmrd.control.costs import DemandCost, costs_ahead
from upmrd.control.events import worth_cutting_for
from upmrd.control.past_peaks import PastPeaks, PastWork
from upmrd.control.scenarios import Scenarios, likely_path, scenarios_of, step_widths
from upmrd.control.snapshot import Demand, PoolSnapshot, Snapshot
from upmrd.forecast.weeks import fitted_part
from upmrd.model.arrays import Floats, Ints, row_sums
from upmrd.model.demand_response import PricedEvent, adjustment_prices, event_price, firm_levels
from upmrd.model.power_cost import Hinge, PowerCost, export_per_kwh, level_in, price_per_kwh
from upmrd.model.site import Opening, shared_room_kw
from upmrd.model.slots import Slots
from upmrd.optimise.horizon import Arrivals, Horizon, PoolStart
from upmrd.state.site_state import SiteState


@dataclass(frozen=True, eq=False)
class PoolAhead:
    """One pool's work, in machine-slots of `per_machine` requests."""

    start: PoolStart
    demand: Demand
    per_machine: float
    arrivals: Arrivals
    scenarios: Scenarios
    history: Floats
    """What arrived in each slot that forecasts are fitted to, by deadline."""
    latest: Floats
    """And in the last slot."""
    lately_busy: float
    """The most machines that had work in the last slot, or in a lull that is worth idling through."""
    work_kwh: float
    """What one more machine-slot of work takes."""

    @cached_property
    def first(self) -> Floats:
        """What is expected in the first slot, by deadline."""
        return np.asarray(self.scenarios.expected[0] / self.per_machine)


@dataclass(frozen=True, eq=False)
class SlotProblem:
    """The prices and `demand_costs` reach as far as the snapshot does. `weights` are the paths' chances."""

    horizon: Horizon
    pools: tuple[PoolAhead, ...]
    weights: Floats
    demand_costs: tuple[DemandCost, ...]
    most_kw: float
    """The first slot's cap or firm level, less the room that is kept for other load's surprises."""
    cap_kw: Floats
    """Likewise each slot's cap, over the horizon."""
    grid_limit_kw: float
    events: Sequence[PricedEvent] = ()

    @property
    def likely_steps(self) -> Ints:
        """Where the likely path is in a `Solution`."""
        count = len(self.horizon.widths)
        return likely_path(len(self.weights)) * count + np.arange(count)

    def likely_by_slot(self, by_step: Floats) -> Floats:
        """From amounts in a `Solution`. Slots within a step share it evenly."""
        return np.repeat(by_step[self.likely_steps] / self.horizon.widths, self.horizon.widths)

    @cached_property
    def unheld_kw(self) -> list[float]:
        """What each pool draws if the first slot's work runs as it is expected to come."""
        return [float(one.start.fleet.steady_kw(one.first.sum())) for one in self.pools]

    def shared(self, room_kw: Floats | float, own_kw: Sequence[float]) -> Floats:
        """Each pool's part. What is spare or lacking goes, by their size, to those whose work can wait."""
        if len(self.pools) == 1:
            return np.array([room_kw])
        sizes = [one.start.fleet.highest_kw(1.0) * one.arrivals.deadlines.any() for one in self.pools]
        return shared_room_kw(room_kw, np.reshape(own_kw, (-1, *[1] * np.ndim(room_kw))), np.array(sizes))

    @property
    def price_per_kwh(self) -> float:
        return float(price_per_kwh(self.horizon.costs, 1, billed_only=True)[0])

    @property
    def metered_now(self) -> list[DemandCost]:
        return [one for one in self.demand_costs if one.window[0]]

    @property
    def safe_kw(self) -> float:
        """The most that this slot can draw without a higher bill for a peak than the baseline's."""
        return min((one.safe_kw for one in self.metered_now), default=math.inf)

    @property
    def paid_for_kw(self) -> float:
        """The most that it can draw at no further charge for a peak."""
        return min((hinge.above_kw for one in self.metered_now for hinge in one.hinges), default=math.inf)


def slot_problem(snapshot: Snapshot, demands: Sequence[Demand]) -> SlotProblem:
    settings, other, hours = snapshot.settings, snapshot.other, snapshot.slots.hours
    battery, pairs = snapshot.battery, list(zip(snapshot.pools, demands, strict=True))
    opening = snapshot.state.opening(settings.fleets, battery, snapshot.slots)
    longest_slots = max(int(one.deadline_slots.max()) for one in demands)
    due_slots = max(len(one.due_requests) for one in opening.pools)
    widths = step_widths(snapshot.slots.minutes, max(longest_slots, due_slots))
    slots = snapshot.slots.span(0, int(widths.sum()))
    loads = [_Load.of(pool, demand, widths) for pool, demand in pairs]
    past = [one.past(len(other.past_kw)) for one in loads]
    work_kw = sum(one.fleet.unheld_kw(row_sums(one.history), hours) for one in past)
    past_kwh = (work_kw + other.past_kw) * hours
    prices, demand_costs = costs_ahead(
        snapshot,
        past_kwh,
        PastPeaks.of(past, other.past_kw, max(loads, key=lambda one: len(one.history)).fitted, battery),
        # Later days will be run with the same caution as this one.
        sum(one.caution_kw for one in loads) + float(other.surprise_kw.min()),
        max((one.demand.held_cost or 0.0) / max(one.work_kwh, 1e-9) for one in loads),
        slots.count,
        is_certain=all(one.scenarios.is_certain for one in loads),
    )
    in_reach = [one for one in demand_costs if one.window[: slots.count].any()]
    lasting = [one for one in prices if one.billed or one.name == "carbon"]
    # Where the site exported in the last day, energy is worth only what it would have earned.
    exported = np.resize(past_kwh[-(1440 // slots.minutes) :], slots.count) < 0
    worth = np.where(exported, export_per_kwh(lasting, slots.count), price_per_kwh(lasting, slots.count))
    later_per_kwh = float(worth.mean())
    events = worth_cutting_for(snapshot, float(past_kwh[-1:].sum()) / hours)
    headroom_kw, grid_limit_kw = other.surprise_kw[: slots.count], settings.site.most_kw
    payment, firm = event_price(events, snapshot.slots), firm_levels(events, slots, headroom_kw)
    price_now = float((price_per_kwh(prices, 1, billed_only=True) + price_per_kwh([payment], 1))[0])
    weights = max((one.scenarios.weights for one in loads), key=len)
    pools = tuple(
        load.ahead(start, len(weights), later_per_kwh, _lately_busy(snapshot.state, load.pool, price_now))
        for load, start in zip(loads, opening.pools, strict=True)
    )
    closes, last = settings.cycle.boundary == "close", slots.index(snapshot.in_force.cycle.end) - 1
    horizon = Horizon(
        tuple(one.start for one in pools),
        battery,
        opening.stored_kwh,
        slots,
        widths,
        other.ahead_kw,
        (*prices, payment, *in_reach, *firm),
        last if closes and last < slots.count else None,
        later_per_kwh,
        adjustment_prices(events, slots) > 0,
    )
    entered_kw = snapshot.in_force.cap_kw[: slots.count]
    cap_kw = _binding(entered_kw, horizon, headroom_kw, grid_limit_kw) - headroom_kw
    costs = (*map(_harm, in_reach), *horizon.costs, *_limits(horizon, cap_kw, grid_limit_kw - headroom_kw))
    most_kw = min(float(one[0]) for one in (cap_kw, *(one.level_kw for one in firm)) if one is not None)
    return SlotProblem(
        replace(horizon, costs=costs), pools, weights, demand_costs, most_kw, cap_kw, grid_limit_kw, events
    )


@dataclass(frozen=True, eq=False)
class _Load:
    """A pool's requests by deadline, past and to come. `work_kwh` is for one more machine-slot."""

    pool: PoolSnapshot[Any]
    demand: Demand
    deadlines: Ints
    history: Floats
    fitted: Slots
    scenarios: Scenarios
    work_kwh: float

    @classmethod
    def of(cls, pool: PoolSnapshot[Any], demand: Demand, widths: Ints) -> "_Load":
        deadlines, history = pool.roster.by_deadline(pool.load.filled, demand.deadline_slots)
        scenarios = scenarios_of(pool, demand, history, deadlines, widths)
        work_kwh = pool.settings.fleet.extra_work_kwh(scenarios.expected.sum(axis=1), pool.slots.hours)
        fitted = scenarios.fitted or fitted_part(history, pool.load.slots)
        return cls(pool, demand, deadlines, history, fitted, scenarios, work_kwh)

    @property
    def caution_kw(self) -> float:
        return self.work_kwh / self.pool.slots.hours * self.scenarios.caution / self.pool.requests_per_machine

    def past(self, count: int) -> PastWork:
        """Over that many slots. A pool with a shorter history had no work before it."""
        more = count - len(self.history)
        history = np.pad(self.history, ((more, 0), (0, 0))) if more else self.history
        return PastWork(self.pool.settings.fleet, self.deadlines, history)

    def ahead(self, opening: Opening, paths: int, later_per_kwh: float, lately_busy: float) -> PoolAhead:
        pool, scenarios, per_machine = self.pool, self.scenarios, self.pool.requests_per_machine
        past_work = (self.history if len(self.history) else scenarios.expected[:1]) / per_machine
        reward = self.demand.held_cost
        held_cost = None if reward is None else np.full(len(self.deadlines), reward)
        work = np.broadcast_to(scenarios.paths / per_machine, (paths, *scenarios.expected.shape))
        return PoolAhead(
            PoolStart.of(pool.settings.fleet, opening, pool.slots.hours, self.work_kwh * later_per_kwh),
            self.demand,
            per_machine,
            Arrivals(self.deadlines, work, held_cost),
            scenarios,
            past_work[: self.fitted.count or 1],
            past_work[-1],
            lately_busy,
            self.work_kwh,
        )


def _harm(cost: DemandCost) -> PowerCost:
    """A peak that the paths expect may never come, so it excuses none above the safe level in this slot."""
    counts = cost.window[:1] & math.isfinite(cost.safe_kw)
    hinge = Hinge(cost.safe_kw, tuning.HARM_FACTOR * cost.per_kw)
    return PowerCost(cost.name, level_in(counts), hinges=(hinge,))


def _binding(cap_kw: Floats, horizon: Horizon, headroom_kw: Floats, grid_limit_kw: float) -> Floats:
    """Without the caps that the site could not reach, as they would still settle ties differently."""
    most_kw = sum(one.highest_kw(horizon.slots.hours) for one in horizon.fleets) + horizon.battery.charge_kw
    reach_kw = np.minimum(most_kw + horizon.other_kw[: len(cap_kw)] + headroom_kw, grid_limit_kw)
    return np.where(cap_kw < reach_kw, cap_kw, np.inf)


def _limits(horizon: Horizon, cap_kw: Floats, connection_kw: Floats) -> list[PowerCost]:
    """There must be an answer even if a cap cannot be kept, or other load alone passes the connection's."""
    limits = []
    if np.isfinite(connection_kw[0]):
        other_kw = np.repeat(horizon.mean_by_step(horizon.other_kw), horizon.widths)
        least_kw = other_kw + sum(one.least_kw for one in horizon.fleets)
        limits.append(PowerCost("connection", np.maximum(connection_kw, least_kw), math.inf, billed=False))
    if np.isfinite(cap_kw).any():
        limits.append(PowerCost("caps", cap_kw, horizon.breach_price(), billed=False))
    return limits


def _lately_busy(state: SiteState, pool: PoolSnapshot[Any], price_per_kwh: float) -> float:
    site, account = state.account, pool.state.account
    if not (site and account) or site.next_slot == site.first_derived:
        return pool.state.machines
    slots = max(pool.settings.fleet.break_even_slots(price_per_kwh, pool.slots.hours), 1)
    served = account.by_slot.served_requests[max(site.next_slot - slots, 0) : site.next_slot]
    return float(served.max(initial=0.0)) / pool.requests_per_machine
