"""A decision's ceiling, shared out as the machines that each tenant's work may use through the slot."""

import math
from dataclasses import replace
from itertools import compress

import numpy as np

from upmrd import tuning
from upmrd.config.settings import Pool
from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Floats, Ints
from upmrd.model.roster import Roster
from upmrd.model.site import Fleet
from upmrd.model.slots import Slots
from upmrd.model.times import local_time, unix
from upmrd.records.decision import Decision, PoolDecision, TenantLimit
from upmrd.state.site_state import PoolState, SiteState
from upmrd.store.store import Store
from upmrd.work.requests.service_order import Ordered, lots_served

# Work that is due gets done this long before the slot's end, as a limit takes a while to reach the workers.
LAG_SECONDS = 90


def tenant_limits(
    decision: PoolDecision,
    state: PoolState,
    names: tuple[str, ...],
    deadline_slots: Ints,
    expected: Floats,
    least_machines: Ints,
    fleet: Fleet,
    slot: Slots,
) -> dict[str, TenantLimit]:
    """`expected` is what each tenant is forecast to send. A limit is an even rate, so makes no burst."""
    start, seconds, tenants = unix(slot.start), slot.minutes * 60, state.numbers_of(names)
    count, waiting, backlog = len(state.names), state.backlog, replace(state.backlog)
    backlog.add(tenants, start, start + deadline_slots * seconds, expected)
    due = backlog.by_tenant(backlog.requests * (backlog.due < start + seconds), count)[tenants]
    unread = np.full(count, np.nan)
    orders = Ordered(max(decision.ceiling_requests, float(due.sum())), decision.release_requests)
    work = backlog.by_tenant(lots_served(backlog, start, seconds, orders, unread, unread)[1], count)[tenants]
    # What is left of the ceiling is for a busier slot than was forecast, up to twice the forecast's band.
    busier = (decision.expected_high_requests or 0.0) / max(decision.expected_requests or 0.0, 1e-9) - 1
    spare = max(orders.requests - work.sum(), 0.0) / max(float(expected.sum()), 1e-9)
    work += expected * min(spare, max(2 * busier, tuning.LEAST_SURGE))
    work = np.maximum(work, due * seconds / (seconds - LAG_SECONDS))
    machines = np.clip(np.ceil(fleet.busy_machines(work, slot.hours) - 1e-6), least_machines, fleet.machines)
    oldest, unheld = np.full(count, math.inf), set(decision.unheld_tenants)
    np.minimum.at(oldest, waiting.tenant, waiting.due + seconds)
    return {
        name: TenantLimit(
            machines=int(most) if waits else fleet.machines,
            oldest_due=local_time(due_at, slot.timezone) if due_at < math.inf else None,
        )
        for name, most, waits, due_at in zip(names, machines, deadline_slots, oldest[tenants], strict=True)
        if waits or due_at < math.inf or name in unheld
    }


def with_fallback_limits(
    store: Store, pool: Pool, decision: PoolDecision, deadline_slots: Ints, slot: Slots
) -> PoolDecision:
    """Under a cap or a drain, by the backlog as it was last booked and each tenant's usual load since.

    A tenant is let run if work that upmrd has not seen may have waited so long that it is due.
    """
    names = pool.roster.names
    if pool.hides_waiting or not (stored := store.checkpoints.latest()):
        return decision
    state = SiteState.from_bytes(stored).pool(pool.name, pool.fleet)
    start, seconds = unix(slot.start), slot.minutes * 60
    tenants, since = state.numbers_of(names), start
    usual, first = state.watch.usual_requests[tenants], start - int(deadline_slots.max()) * seconds
    while since > max(state.booked_until, first) and _may_hold(store.slots.decision_at(since - 1)):
        since -= seconds
        state.backlog.add(tenants, since, since + deadline_slots * seconds, usual)
    if state.booked_until < start:  # Earlier slots had room for what fell due in them.
        state.backlog.keep(state.backlog.due >= start)
    # The books take the ceiling to have been followed, and a limit can leave more waiting than that.
    state.backlog.requests *= 1 + tuning.LEAST_SURGE
    is_held = (since + deadline_slots * seconds > start) & ~np.isin(names, decision.unheld_tenants)
    decision = decision.model_copy(
        update={"unheld_tenants": list(compress(names, ~is_held & (deadline_slots > 0)))}
    )
    limits = tenant_limits(
        decision, state, names, deadline_slots * is_held, usual, 0 * tenants, pool.fleet, slot
    )
    return decision.model_copy(update={"tenants": decision.tenants | limits})


def _may_hold(decision: Decision | None) -> bool:
    return decision is not None and (
        decision.mode == "optimised" or decision.cap_kw is not None or decision.draining
    )


def by_tenant(roster: Roster, recent: LoadHistory, by_deadline: Floats, deadline_slots: Ints) -> Floats:
    """Tenants with one deadline share its forecast as they did the last slot, and this slot lately."""
    per_day, group = 1440 // recent.slots.minutes, np.unique(deadline_slots, return_inverse=True)[1]
    lately = recent.filled[::-1]
    usual = lately[:1].sum(axis=0) + lately[per_day - 1 : 7 * per_day : per_day].sum(axis=0) / 7
    weights = roster.by_tenant(usual) + 1e-9
    return np.asarray(by_deadline[group] * weights / np.bincount(group, weights)[group])
