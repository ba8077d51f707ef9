"""Accounting for one pool in one finished slot: what arrived, what ran, and what its machines drew."""

import math
from dataclasses import dataclass, replace

import numpy as np

from upmrd.books.rewards import charge_and_reward
from upmrd.model.arrays import Floats
from upmrd.records.books import Estimate
from upmrd.state.facts import PoolFacts
from upmrd.state.site_state import PoolAccount, PoolState
from upmrd.work.choice import booked_kind
from upmrd.work.interface import Room

ERROR_MEMORY_HOURS = 24


@dataclass(frozen=True, eq=False)
class BookedWork:
    """Requests are for each tenant that is listed, and `served` for all the state's. `row` is a `PoolRow`."""

    account: PoolAccount
    kwh: float
    wear: float
    served: Floats
    served_requests: Floats
    held_requests: Floats
    assumed: dict[Estimate, object]
    row: dict[str, float | None]

    def share_carbon(self, kg_per_kwh: float) -> None:
        """Among its tenants, by the work that ran."""
        self.account.by_tenant.carbon_kg += self.served * (self.kwh * kg_per_kwh / (self.served.sum() or 1.0))


def book_work(state: PoolState, slot: int, facts: PoolFacts, room: Room) -> BookedWork:
    cycle, settings, readings, decision = facts.cycle, facts.settings, facts.readings, facts.decision
    fleet, hours, tenants = settings.fleet, cycle.hours, state.numbers_of(settings.roster.names)
    if settings.load_is_served:
        waiting = state.backlog.by_tenant(state.backlog.requests, len(state.names))[tenants]
        readings = readings.with_arrivals(waiting)
        facts = replace(facts, readings=readings)
    account = state.account_at(slot, cycle.count)
    # Machines that the settings say never stop were on already.
    state.machines = before = max(state.machines, fleet.min_machines)
    usage = booked_kind(settings).usage(state, account, tenants, facts, room)
    held = charge_and_reward(account, tenants, facts, usage)
    requests, arrived = float(usage.served.sum()), float(readings.arrived.sum())
    decided = round(sum(share * one.machines for share, one in facts.decisions))
    paused_requests = usage.paused_machines * fleet.requests_per_machine_hour * hours
    machines = fleet.machines_for(requests + paused_requests, decided, hours)
    account.by_slot.machines[slot], account.by_slot.served_requests[slot] = machines, requests
    if decision.expected_requests is not None and not readings.unmeasured.all():
        fade, error = math.exp(-hours / ERROR_MEMORY_HOURS), abs(arrived - decision.expected_requests)
        state.load_error_requests = fade * state.load_error_requests + error
        state.load_base_requests = fade * state.load_base_requests + arrived
    state.machines = machines
    state.booked_until += cycle.minutes * 60

    at_work = readings.arrived > 0
    assumed: dict[Estimate, object] = {
        "load": (readings.unmeasured & (at_work | (readings.served > 0))).any() or readings.unmeasured.all(),
        "served": (np.isnan(readings.served) & at_work).any(),
        "held": account.by_tenant.estimated_held_slots.any(),
        "unheld": usage.baseline_is_estimated,
    }
    row = {
        "machines": machines,
        "ceiling_requests": decision.ceiling_requests,
        "arrived_requests": usage.arrived,
        "arrived_low_requests": decision.expected_low_requests,
        "arrived_high_requests": decision.expected_high_requests,
        "served_requests": requests,
        "held_requests": held.sum() if facts.terms.when_held else None,
        "backlog_requests": state.waiting_requests().sum(),
        "late_requests": usage.late,
    }
    kwh = fleet.power_kw(requests, machines, before, hours) * hours
    wear = fleet.wear(np.array([float(machines)]), before)
    return BookedWork(account, kwh, wear, usage.served, usage.served[tenants], held, assumed, row)


def urgent_kw(facts: PoolFacts) -> float:
    """What a pool draws for the work that runs whatever its orders."""
    cannot_wait = facts.settings.has_jobs | (facts.terms.deadline_slots(facts.cycle.hours) == 0)
    return float(facts.settings.fleet.unheld_kw(facts.readings.arrived @ cannot_wait, facts.cycle.hours))
