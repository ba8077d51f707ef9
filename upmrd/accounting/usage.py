"""Accounting for one finished slot: what arrived, what ran, and what it drew. No I/O and no clock."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from upmrd.accounting.baseline import follow_load
from upmrd.accounting.readings import Readings
from upmrd.accounting.site_state import CycleAccount, SiteState
from upmrd.model.arrays import Floats, Ints
from upmrd.model.offer import Terms
from upmrd.model.site import Battery, Site
from upmrd.model.slots import Slots
from upmrd.records.decision import Decision
from upmrd.records.schedule import ScheduleRow

_ERROR_MEMORY_HOURS = 24
_OTHER_LOAD_MEMORY_HOURS = 3
# Where served work is measured, work this late is taken to have been dropped.
_WRITE_OFF_SECONDS = 86_400


@dataclass(frozen=True, eq=False)
class SlotRules:
    """What governs a slot. `tenants` holds the state's numbers of those whom `terms` covers."""

    site: Site
    battery: Battery
    cycle: Slots
    closes: bool
    tenants: Ints
    terms: Terms
    requests_per_unit: float
    price_per_request: float


def book_slot(
    state: SiteState, rules: SlotRules, decision: Decision, readings: Readings
) -> tuple[ScheduleRow, Floats]:
    """Advance the state by one slot. Returns its row, unpriced, and the requests served for each tenant.

    What was not measured is taken to have followed the decision.
    """
    account, cycle, hours = state.account, rules.cycle, rules.cycle.hours
    assert account is not None
    slot = account.first_slot + account.slots
    _admit(state, account, rules, readings)
    taken = _taken(state, rules, decision, readings)
    served, late = _serve(state, account, taken, cycle.minutes * 60, write_off=readings.served is not None)
    requests, arrived = float(served.sum()), float(readings.arrived.sum())
    machines = rules.site.machines_for(requests, decision.machines, hours)
    site_kwh = rules.site.power_kw(requests, machines, state.machines, hours) * hours
    battery_kwh = _run_battery(state, rules, decision, readings, site_kwh)
    modelled_kwh = max(site_kwh + battery_kwh, 0.0)
    estimated = math.isnan(readings.grid_kwh)
    other_kwh = state.other_load_kw * hours if estimated else readings.grid_kwh - modelled_kwh
    weight = 1.0 if not state.other_load_kw else 1 - math.exp(-hours / _OTHER_LOAD_MEMORY_HOURS)
    state.other_load_kw += weight * (other_kwh / hours - state.other_load_kw)
    grid_kwh = max(modelled_kwh + other_kwh, 0.0)
    baseline_kwh = max(follow_load(state, account, rules.site, arrived, hours) + other_kwh, 0.0)
    account.wear += rules.site.wear(np.array([machines], dtype=float), state.machines)
    account.wear += rules.battery.wear(np.array([battery_kwh]))
    entries = {"arrived_requests": arrived, "grid_kwh": grid_kwh, "baseline_kwh": baseline_kwh}
    for name, value in (entries | {"other_load_kwh": other_kwh}).items():
        account.by_slot[name][slot] = value
    if decision.expected_requests is not None and not readings.unmeasured.all():
        state.note_error("load", decision.expected_requests, arrived, error_fade(hours))
    account.slots += 1
    account.fallback_slots += decision.mode == "fallback"
    account.estimated_slots += estimated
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
        baseline_power_kw=baseline_kwh / hours,
        ceiling_kw=decision.ceiling_kw,
        ceiling_requests=decision.ceiling_requests,
        arrived_requests=arrived,
        arrived_low_requests=decision.expected_low_requests,
        arrived_high_requests=decision.expected_high_requests,
        served_requests=requests,
        backlog_requests=state.backlog.requests.sum(),
        late_requests=late,
        estimated=estimated,
    )
    return row, served[rules.tenants]


def error_fade(hours: float) -> float:
    return math.exp(-hours / _ERROR_MEMORY_HOURS)


def _admit(state: SiteState, account: CycleAccount, rules: SlotRules, readings: Readings) -> None:
    cycle, start, tenants = rules.cycle, state.booked_until, rules.tenants
    waits = rules.terms.deadline_slots(cycle.hours)
    if rules.closes:
        waits = np.minimum(waits, cycle.count - 1 - account.first_slot - account.slots)
    state.backlog.add(tenants, start, start + waits * cycle.minutes * 60, readings.arrived)
    account.move_to_terms(tenants, rules.terms)
    # Tenants are neither charged nor paid for load that was only forecast.
    measured, usage = np.where(readings.unmeasured, 0.0, readings.arrived), account.by_tenant
    usage["requests"][tenants] += measured
    usage["requests_on_these_terms"][tenants] += measured
    usage["usage_charge"][tenants] += measured * rules.price_per_request
    usage["reward"][tenants] += measured * rules.terms.reward_per_unit / rules.requests_per_unit
    usage["unmeasured_slots"][tenants] += readings.unmeasured


def _taken(state: SiteState, rules: SlotRules, decision: Decision, readings: Readings) -> Floats:
    backlog, site, hours = state.backlog, rules.site, rules.cycle.hours
    urgent = float(backlog.requests[backlog.due < state.booked_until + rules.cycle.minutes * 60].sum())
    discharge_kwh = -rules.battery.possible_kwh(
        min(decision.battery_kwh, 0), state.battery_kwh, math.inf, hours
    )
    most_kwh = (site.most_kw - state.other_load_kw) * hours + discharge_kwh
    busy = site.busy_within(most_kwh, decision.machines, state.machines, hours)
    capacity = busy * site.requests_per_machine_hour * hours
    taken = backlog.earliest_first(min(max(urgent, decision.ceiling_requests), capacity))
    if readings.served is None:
        return taken
    served = np.full(len(state.names), math.nan)
    served[rules.tenants] = readings.served
    return np.where(np.isnan(served[backlog.tenant]), taken, backlog.as_measured(np.nan_to_num(served)))


def _serve(
    state: SiteState, account: CycleAccount, taken: Floats, slot_seconds: int, write_off: bool
) -> tuple[Floats, float]:
    """Each tenant's served requests, and the work that became late in this slot."""
    backlog, usage, start = state.backlog, account.by_tenant, state.booked_until

    by_tenant = partial(backlog.by_tenant, tenant_count=len(state.names))
    waited_hours = (start - backlog.arrived) / 3600
    served = by_tenant(taken)
    usage["served_requests"] += served
    usage["request_hours_waited"] += by_tenant(taken * waited_hours)
    np.maximum.at(usage["longest_wait_hours"], backlog.tenant[taken > 0], waited_hours[taken > 0])
    backlog.remove(taken)
    late = by_tenant(backlog.requests * ((backlog.due >= start) & (backlog.due < start + slot_seconds)))
    usage["late_requests"] += late
    if write_off:
        backlog.keep(backlog.due > start - _WRITE_OFF_SECONDS)
    return served, float(late.sum())


def _run_battery(
    state: SiteState, rules: SlotRules, decision: Decision, readings: Readings, site_kwh: float
) -> float:
    battery, hours, before = rules.battery, rules.cycle.hours, state.battery_kwh
    if not math.isnan(readings.battery_level_kwh):
        state.battery_kwh = min(readings.battery_level_kwh, battery.capacity_kwh)
        change_kwh = state.battery_kwh - before
        flow_kwh = change_kwh * battery.one_way_efficiency ** (-1 if change_kwh > 0 else 1)
        return battery.possible_kwh(flow_kwh, before, site_kwh, hours)
    room_kwh = (rules.site.most_kw - state.other_load_kw) * hours - site_kwh
    flow_kwh = battery.possible_kwh(min(decision.battery_kwh, max(room_kwh, 0.0)), before, site_kwh, hours)
    state.battery_kwh = battery.level_after(before, flow_kwh)
    return flow_kwh
