"""A snapshot and its work's demand, as the programme takes them. No I/O and no clock."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from upmrd import tuning
from upmrd.control.costs import DemandCost, costs_ahead
from upmrd.control.past_peaks import PastPeaks
from upmrd.control.scenarios import Scenarios, scenarios_of, step_widths
from upmrd.control.snapshot import Demand, Snapshot
from upmrd.forecast.weeks import fitted_part
from upmrd.model.arrays import Floats, row_sums
from upmrd.model.power_cost import Hinge, PowerCost, level_in, price_per_kwh
from upmrd.optimise.horizon import Arrivals, Horizon, Solution
from upmrd.records.decision import Decision
from upmrd.state.site_state import SiteState


@dataclass(frozen=True, eq=False)
class SlotProblem:
    """Work is in machine-slots. The prices and `demand_costs` reach as far as the snapshot does."""

    horizon: Horizon
    arrivals: Arrivals
    scenarios: Scenarios
    demand_costs: tuple[DemandCost, ...]
    most_kw: float
    """The first slot's cap, less the room that is kept for other load's surprises."""
    history: Floats
    """What arrived in each slot that forecasts are fitted to, by deadline."""
    latest: Floats
    """And in the last slot."""
    lately_busy: float
    """The most machines that had work in the last slot, or in a lull that is worth idling through."""
    work_kwh: float
    """What one more machine-slot of work takes."""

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


@dataclass(frozen=True, eq=False)
class Solved:
    """`solution` is what the programme expects to follow its `decision`."""

    demand: Demand
    problem: SlotProblem
    solution: Solution
    decision: Decision


def slot_problem(snapshot: Snapshot[Any], demand: Demand) -> SlotProblem:
    site = snapshot.settings.site
    battery = snapshot.settings.installed_battery
    other = snapshot.other
    load = snapshot.load
    hours, per_machine = snapshot.slots.hours, snapshot.requests_per_machine
    opening = snapshot.state.opening(site, battery, snapshot.slots)
    widths = step_widths(
        snapshot.slots.minutes, max(int(demand.deadline_slots.max()), len(opening.due_requests))
    )
    slots = snapshot.slots.span(0, int(widths.sum()))
    deadlines, history = snapshot.roster.by_deadline(load.filled, demand.deadline_slots)
    scenarios = scenarios_of(snapshot, demand, history, deadlines, widths)
    work_kwh = site.extra_work_kwh(scenarios.expected.sum(axis=1), hours)
    fitted = scenarios.fitted or fitted_part(history, load.slots)
    prices, demand_costs = costs_ahead(
        snapshot,
        site.baseline_kwh(row_sums(history), other.past_kw, hours),
        PastPeaks.of(history, other.past_kw, fitted, deadlines, site, battery),
        # Later days will be run with the same caution as this one.
        work_kwh / hours * scenarios.caution / per_machine + other.surprise_kw,
        slots.count,
        is_certain=scenarios.is_certain,
    )
    in_reach = [one for one in demand_costs if one.window[: slots.count].any()]
    carry_price = work_kwh * float(price_per_kwh(prices, slots.count, billed_only=True).mean())
    closes, last = snapshot.settings.cycle.boundary == "close", slots.index(snapshot.in_force.cycle.end) - 1
    closing_slot = last if closes and last < slots.count else None
    horizon = Horizon(
        site, battery, slots, widths, opening, other.ahead_kw, (*prices, *in_reach), carry_price, closing_slot
    )
    cap_kw = _binding(snapshot.in_force.cap_kw[: slots.count], horizon, other.surprise_kw) - other.surprise_kw
    past_work = (history if len(history) else scenarios.expected[:1]) / per_machine
    held_cost = None if demand.held_cost is None else np.full(len(deadlines), demand.held_cost)
    lull = site.break_even_slots(float(price_per_kwh(prices, 1, billed_only=True)[0]), hours)
    return SlotProblem(
        replace(
            horizon,
            costs=(*map(_harm, in_reach), *horizon.costs, *_limits(horizon, cap_kw, other.surprise_kw)),
        ),
        Arrivals(deadlines, scenarios.paths / per_machine, held_cost),
        scenarios,
        demand_costs,
        float(cap_kw[0]),
        past_work[: fitted.count or 1],
        past_work[-1],
        _lately_busy(snapshot.state, lull, per_machine),
        work_kwh,
    )


def _harm(cost: DemandCost) -> PowerCost:
    """A peak that the paths expect may never come, so it excuses none above the safe level in this slot."""
    counts = cost.window[:1] & math.isfinite(cost.safe_kw)
    return PowerCost(
        cost.name, level_in(counts), hinges=(Hinge(cost.safe_kw, tuning.HARM_FACTOR * cost.per_kw),)
    )


def _binding(cap_kw: Floats, horizon: Horizon, headroom_kw: float) -> Floats:
    """Without the caps that the site could not reach, as they would still settle ties differently."""
    most_kw = horizon.site.highest_kw(horizon.slots.hours) + horizon.battery.charge_kw
    reach_kw = np.minimum(most_kw + horizon.other_kw[: len(cap_kw)] + headroom_kw, horizon.site.most_kw)
    return np.where(cap_kw < reach_kw, cap_kw, np.inf)


def _limits(horizon: Horizon, cap_kw: Floats, headroom_kw: float) -> list[PowerCost]:
    """There must be an answer even if a cap cannot be kept, or other load alone passes the connection's."""
    site, limits = horizon.site, []
    if site.grid_limit_kw:
        least_kw = np.repeat(horizon.mean_by_step(horizon.other_kw), horizon.widths) + site.least_kw
        limits.append(PowerCost("connection", np.maximum(site.most_kw - headroom_kw, least_kw), math.inf))
    if np.isfinite(cap_kw).any():
        limits.append(PowerCost("caps", cap_kw, horizon.breach_price()))
    return limits


def _lately_busy(state: SiteState, slots: int, per_machine: float) -> float:
    account = state.account
    if not account or account.next_slot == account.first_derived:
        return state.machines
    served = account.by_slot.served_requests[max(account.next_slot - max(slots, 1), 0) : account.next_slot]
    return float(served.max(initial=0.0)) / per_machine
