"""Accounting for one finished slot: what arrived, what ran, and what it drew. No I/O and no clock."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from upmrd.books.work import BookedWork, book_work, urgent_kw
from upmrd.model.arrays import Floats
from upmrd.records.books import Estimate
from upmrd.records.schedule import ScheduleRow
from upmrd.state.facts import SlotFacts
from upmrd.state.site_state import CycleAccount, SiteState
from upmrd.work.interface import Room
from upmrd.work.requests.queues import abandon

_OTHER_LOAD_MEMORY_HOURS = 3


@dataclass(frozen=True, eq=False)
class BookedSlot:
    """Requests are for each pool's tenants in turn. `held_requests` are those that were paid for as held."""

    row: ScheduleRow
    served_requests: Floats
    held_requests: Floats


def book_slot(state: SiteState, facts: SlotFacts) -> BookedSlot:
    """Advance the state by one slot. What was not measured is taken to have followed the decision.

    Its row has no price or baseline yet.
    """
    cycle, settings, meters, decision = facts.cycle, facts.settings, facts.meters, facts.decision
    account = state.account_of(cycle) or state.open_account(cycle.count, 0)
    slot, figures, hours = account.next_slot, account.by_slot, cycle.hours
    if "power" not in settings.meters:
        state.other_load_kw = 0.0
    other_kw = _other_load_kw(state, facts)
    solar_kw = (decision.solar_kw or 0.0) if math.isnan(meters.solar) else meters.solar / hours
    pools = _run_pools(state, facts, slot, settings.connection.most_kw - other_kw + solar_kw)
    machines_kwh, net_other_kwh = sum(one.kwh for one in pools.values()), (other_kw - solar_kw) * hours
    battery_kwh, battery_is_measured = _run_battery(state, facts, machines_kwh, net_other_kwh)
    modelled_kwh, metered = machines_kwh + battery_kwh, not math.isnan(meters.power)
    grid_kwh = meters.power if metered else modelled_kwh + net_other_kwh
    if metered:
        other_kw = (grid_kwh - modelled_kwh) / hours + solar_kw
        weight = 1.0 if not state.other_load_kw else 1 - math.exp(-hours / _OTHER_LOAD_MEMORY_HOURS)
        state.other_load_kw += weight * (other_kw - state.other_load_kw)

    figures.settings_id[slot], figures.metered[slot] = facts.settings_id, metered
    figures.grid_kwh[slot], figures.modelled_kwh[slot] = grid_kwh, modelled_kwh
    usual_kw = math.nan if decision.usual_other_load_kw is None else decision.usual_other_load_kw
    usual_kwh = usual_kw * hours if math.isnan(meters.other_load) else meters.other_load
    figures.usual_other_kwh[slot] = usual_kwh - solar_kw * hours
    battery_wear = settings.battery.wear(np.array([battery_kwh]))
    figures.wear[slot] = sum(one.wear for one in pools.values()) + battery_wear
    figures.room_kwh[slot] = (settings.connection.most_kw - other_kw + solar_kw) * hours
    if battery_kwh >= 0:
        # What the site did without the battery's help, the baseline could have done too.
        figures.room_kwh[slot] = max(figures.room_kwh[slot], machines_kwh)
        for one in pools.values():
            own = one.account.by_slot
            own.capacity_requests[slot] = max(own.capacity_requests[slot], own.served_requests[slot])
    weather: dict[str, Any] = {"solar_kw": solar_kw} if "solar" in settings.meters else {}
    figures.carbon_g_per_kwh[slot] = g_per_kwh = _intensity(account, facts)
    if not math.isnan(g_per_kwh):
        weather["carbon_g_per_kwh"] = g_per_kwh
        used_kwh = machines_kwh + max(other_kw, 0.0) * hours
        for one in pools.values():
            one.share_carbon(max(grid_kwh, 0.0) * g_per_kwh / 1000 / max(used_kwh, 1e-9))
    # The slot before the first has no level, so that alone would mark every first cycle.
    level_is_known = battery_is_measured or not (account.slots or math.isnan(meters.battery))
    assumed: dict[Estimate, object] = {
        "power": not metered,
        "battery": settings.battery.capacity_kwh and not level_is_known,
    }
    everywhere = assumed, *(one.assumed for one in pools.values())
    found = (what for some in everywhere for what, so in some.items() if so)
    account.estimates = tuple(sorted({*account.estimates, *found}))
    account.slots += 1
    account.fallback_slots += decision.mode == "fallback"
    state.booked_until += cycle.minutes * 60

    row = ScheduleRow(
        start=cycle.label(slot),
        kind="actual",
        mode=decision.mode,
        grid_kwh=grid_kwh,
        battery_kwh=battery_kwh,
        battery_level_kwh=state.battery_kwh,
        power_kw=grid_kwh / hours,
        other_load_kw=other_kw,
        ceiling_kw=decision.ceiling_kw,
        peak_chance=decision.peak_chance,
        estimated=not metered,
        **weather | ScheduleRow.keys_for({name: one.row for name, one in pools.items()}),
    )
    served, held = zip(*((one.served_requests, one.held_requests) for one in pools.values()), strict=True)
    return BookedSlot(row, np.concatenate(served), np.concatenate(held))


def _run_pools(state: SiteState, facts: SlotFacts, slot: int, room_kw: float) -> dict[str, BookedWork]:
    """They take the connection's `room_kw` in turn, and each leaves enough for later pools' urgent work."""
    hours, battery, booked = facts.cycle.hours, facts.settings.battery, {}
    order_kwh = min(facts.battery_order_kwh, 0.0)
    discharge_kw = -battery.possible_kwh(order_kwh, state.battery_kwh, math.inf, 0.0, hours) / hours
    later_kw, left_kw = list(map(urgent_kw, list(facts.pools.values())[1:])), room_kw
    least_kw = sum(one.settings.fleet.least_kw for one in facts.pools.values())
    for number, (name, own) in enumerate(facts.pools.items()):
        state.pools[name] = pool = state.pool(name, fleet := own.settings.fleet)
        room = Room(left_kw - sum(later_kw[number:]), discharge_kw, room_kw - (least_kw - fleet.least_kw))
        booked[name] = book_work(pool, slot, own, room)
        left_kw -= booked[name].kwh / hours
    for name in state.pools.keys() - booked.keys():
        abandon(state.pools[name], facts.cycle.minutes * 60)
    return booked


def _other_load_kw(state: SiteState, facts: SlotFacts) -> float:
    """Its own reading, or else the forecast made for the slot, or else what the meter lately showed."""
    if not math.isnan(facts.meters.other_load):
        return facts.meters.other_load / facts.cycle.hours
    if (forecast_kw := facts.decision.other_load_kw) is not None:
        return forecast_kw
    return state.other_load_kw or facts.settings.connection.other_load_kw


def _intensity(account: CycleAccount, facts: SlotFacts) -> float:
    """Its reading, or else the forecast made for the slot, or else NaN."""
    if not math.isnan(facts.meters.carbon):
        return facts.meters.carbon
    account.carbon_forecast_slots += 1
    return math.nan if (forecast := facts.decision.carbon_g_per_kwh) is None else forecast


def _run_battery(
    state: SiteState, facts: SlotFacts, machines_kwh: float, other_kwh: float
) -> tuple[float, bool]:
    """The flow, and whether it was measured, which takes a level at each end of the slot."""
    battery, hours, read_kwh = facts.settings.battery, facts.cycle.hours, facts.meters.battery
    before, is_read = state.battery_kwh, not math.isnan(read_kwh)
    level_kwh = min(read_kwh, battery.capacity_kwh)
    if is_measured := is_read and state.battery_was_read:
        change_kwh = level_kwh - before
        wanted_kwh = change_kwh * battery.one_way_efficiency ** (-1 if change_kwh > 0 else 1)
        before += battery.reserve_kwh * (change_kwh < 0)  # An outage may really have drawn on it.
    else:
        room_kwh = facts.settings.connection.most_kw * hours - machines_kwh - other_kwh
        wanted_kwh = min(facts.battery_order_kwh, max(room_kwh, 0.0))
    flow_kwh = battery.possible_kwh(wanted_kwh, before, machines_kwh, other_kwh, hours)
    state.battery_kwh = level_kwh if is_read else battery.level_after(before, flow_kwh)
    state.battery_was_read = is_read
    return flow_kwh, is_measured
