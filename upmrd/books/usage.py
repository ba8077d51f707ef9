"""Accounting for one finished slot: what arrived, what ran, and what it drew. No I/O and no clock."""

import math
from dataclasses import dataclass, replace

import numpy as np

from upmrd.books.rewards import charge_and_reward
from upmrd.model.arrays import Floats
from upmrd.records.books import Estimate
from upmrd.records.schedule import ScheduleRow
from upmrd.state.facts import SlotFacts
from upmrd.state.site_state import CycleAccount, SiteState
from upmrd.work.choice import booked_kind
from upmrd.work.interface import Usage

ERROR_MEMORY_HOURS = 24
_OTHER_LOAD_MEMORY_HOURS = 3


@dataclass(frozen=True, eq=False)
class BookedSlot:
    """Requests are for each tenant. `held_requests` are those that were paid for as held."""

    row: ScheduleRow
    served_requests: Floats
    held_requests: Floats


def book_slot(state: SiteState, facts: SlotFacts) -> BookedSlot:
    """Advance the state by one slot. What was not measured is taken to have followed the decision.

    Its row has no price or baseline yet.
    """
    cycle, settings, readings, decision = facts.cycle, facts.settings, facts.readings, facts.decision
    site, hours = settings.site, cycle.hours
    tenants = state.numbers_of(settings.roster.names)
    if settings.load_is_served:
        readings = readings.with_arrivals(
            state.backlog.by_tenant(state.backlog.requests, len(state.names))[tenants]
        )
        facts = replace(facts, readings=readings)
    account = state.account_of(cycle) or state.open_account(cycle.count, 0)
    slot, figures = account.next_slot, account.by_slot
    if "power" not in settings.sources:
        state.other_load_kw = 0.0
    other_kw = _other_load_kw(state, facts)
    # Machines that the settings say never stop were on already.
    state.machines = max(state.machines, site.min_machines)
    usage = booked_kind(settings).usage(state, account, tenants, facts, other_kw)
    held = charge_and_reward(account, tenants, facts, usage)
    requests, arrived = float(usage.served.sum()), float(readings.arrived.sum())
    at_least = round(sum(share * one.machines for share, one in facts.decisions))
    machines = site.machines_for(requests, at_least, hours)
    site_kwh = site.power_kw(requests, machines, state.machines, hours) * hours
    battery_kwh, battery_is_measured = _run_battery(state, facts, max(site_kwh + other_kw * hours, 0.0))
    modelled_kwh, metered = site_kwh + battery_kwh, not math.isnan(readings.grid_kwh)
    grid_kwh = readings.grid_kwh if metered else max(modelled_kwh + other_kw * hours, 0.0)
    if metered:
        other_kw = (grid_kwh - modelled_kwh) / hours
        weight = 1.0 if not state.other_load_kw else 1 - math.exp(-hours / _OTHER_LOAD_MEMORY_HOURS)
        state.other_load_kw += weight * (other_kw - state.other_load_kw)
    figures.settings_id[slot], figures.metered[slot] = facts.settings_id, metered
    figures.grid_kwh[slot], figures.modelled_kwh[slot] = grid_kwh, modelled_kwh
    usual_kw = math.nan if decision.usual_other_load_kw is None else decision.usual_other_load_kw
    figures.usual_other_kwh[slot] = usual_kw * hours if math.isnan(readings.other_kwh) else readings.other_kwh
    figures.machines[slot], figures.served_requests[slot] = machines, requests
    figures.wear[slot] = site.wear(np.array([machines], dtype=float), state.machines)
    figures.wear[slot] += settings.battery.wear(np.array([battery_kwh]))
    if battery_kwh >= 0:
        # What the site did without the battery's help, the baseline could have done too.
        figures.capacity_requests[slot] = max(figures.capacity_requests[slot], requests)
    _note_estimates(account, facts, usage, metered=metered, battery_is_measured=battery_is_measured)
    if decision.expected_requests is not None and not readings.unmeasured.all():
        fade = math.exp(-hours / ERROR_MEMORY_HOURS)
        state.load_error_requests = fade * state.load_error_requests + abs(
            arrived - decision.expected_requests
        )
        state.load_base_requests = fade * state.load_base_requests + arrived
    account.slots += 1
    account.fallback_slots += decision.mode == "fallback"
    state.machines = machines
    state.booked_until += cycle.minutes * 60
    row = ScheduleRow(
        start=cycle.label(slot),
        kind="actual",
        mode=decision.mode,
        grid_kwh=grid_kwh,
        machines=machines,
        battery_kwh=battery_kwh,
        battery_level_kwh=state.battery_kwh,
        power_kw=grid_kwh / hours,
        other_load_kw=other_kw,
        ceiling_kw=decision.ceiling_kw,
        ceiling_requests=decision.ceiling_requests,
        arrived_requests=usage.arrived,
        arrived_low_requests=decision.expected_low_requests,
        arrived_high_requests=decision.expected_high_requests,
        served_requests=requests,
        held_requests=held.sum() if facts.terms.when_held else None,
        backlog_requests=state.waiting_requests().sum(),
        late_requests=usage.late,
        peak_chance=decision.peak_chance,
        estimated=not metered,
    )
    return BookedSlot(row, usage.served[tenants], held)


def _other_load_kw(state: SiteState, facts: SlotFacts) -> float:
    """Its own reading, or else the forecast made for the slot, or else what the meter lately showed."""
    if not math.isnan(facts.readings.other_kwh):
        return facts.readings.other_kwh / facts.cycle.hours
    if (forecast_kw := facts.decision.other_load_kw) is not None:
        return forecast_kw
    return state.other_load_kw or facts.settings.site.other_load_kw


def _run_battery(state: SiteState, facts: SlotFacts, drawn_kwh: float) -> tuple[float, bool]:
    """The flow, and whether it was measured, which takes a level at each end of the slot."""
    battery, hours, level_kwh = facts.settings.battery, facts.cycle.hours, facts.readings.battery_level_kwh
    before, is_read = state.battery_kwh, not math.isnan(level_kwh)
    if is_measured := is_read and state.battery_was_read:
        change_kwh = min(level_kwh, battery.capacity_kwh) - before
        wanted_kwh = change_kwh * battery.one_way_efficiency ** (-1 if change_kwh > 0 else 1)
    else:
        room_kwh = facts.settings.site.most_kw * hours - drawn_kwh
        wanted_kwh = min(facts.battery_order_kwh, max(room_kwh, 0.0))
    flow_kwh = battery.possible_kwh(wanted_kwh, before, drawn_kwh, hours)
    state.battery_kwh = (
        min(level_kwh, battery.capacity_kwh) if is_read else battery.level_after(before, flow_kwh)
    )
    state.battery_was_read = is_read
    return flow_kwh, is_measured


def _note_estimates(
    account: CycleAccount, facts: SlotFacts, usage: Usage, *, metered: bool, battery_is_measured: bool
) -> None:
    readings, at_work = facts.readings, facts.readings.arrived > 0
    # The slot before the first has no level, so that alone would mark every first cycle.
    level_is_known = battery_is_measured or not (account.slots or math.isnan(readings.battery_level_kwh))
    assumed: dict[Estimate, object] = {
        "load": (readings.unmeasured & (at_work | (readings.served > 0))).any() or readings.unmeasured.all(),
        "served": (np.isnan(readings.served) & at_work).any(),
        "held": account.by_tenant.estimated_held_slots.any(),
        "unheld": usage.baseline_is_estimated,
        "power": not metered,
        "battery": facts.settings.battery.capacity_kwh and not level_is_known,
    }
    account.estimates = tuple(sorted({*account.estimates, *(what for what, so in assumed.items() if so)}))
