"""One finished slot's requests: what joined the backlog, and what the decision had the site run."""

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.state.facts import PoolFacts
from upmrd.state.site_state import PoolAccount, PoolState
from upmrd.work.interface import Room, Usage
from upmrd.work.requests.queues import SlotWork, run_queues
from upmrd.work.requests.service_order import Ordered


def request_usage(
    state: PoolState, account: PoolAccount, tenants: Ints, facts: PoolFacts, room: Room
) -> Usage:
    cycle, readings, backlog, figures = facts.cycle, facts.readings, state.backlog, account.by_slot
    slot, start, seconds = account.next_slot, state.booked_until, cycle.minutes * 60
    state.watch.queued_requests[:] = 0
    waits = facts.terms.deadline_slots(cycle.hours)
    if facts.closes:
        waits = np.minimum(waits, cycle.count - 1 - slot)
    if unheld := facts.decision.unheld_tenants:
        # Their limits were lifted, so their work ran at once unless a reading shows otherwise.
        is_unread = np.isnan(readings.served) & np.isnan(readings.waiting)
        waits = waits * ~(np.isin(facts.settings.roster.names, unheld) & is_unread)
    backlog.add(tenants, start, start + waits * seconds, readings.arrived)
    figures.deferrable_requests[slot] = readings.arrived[waits > 0].sum()
    figures.capacity_requests[slot] = capacity = facts.capacity(state.machines, room.alone_kw)
    if room.connection_kw + room.discharge_kw != room.alone_kw:
        capacity = facts.capacity(state.machines, room.connection_kw + room.discharge_kw)
    possible = min(float(backlog.requests.sum()), capacity)
    urgent = float(backlog.requests[backlog.due < start + seconds].sum())
    ordered = sum(share * min(max(urgent, one.ceiling_requests), possible) for share, one in facts.decisions)
    release = None
    if facts.terms.when_held or facts.decision.release_requests is not None:
        release = sum(share * (one.release_requests or 0.0) for share, one in facts.decisions)
        is_old = backlog.arrived < start
        cannot_wait = float(backlog.requests[~is_old & (backlog.due < start + seconds)].sum())
        ordered = min(
            max(ordered, cannot_wait + min(release, float(backlog.requests[is_old].sum()))), possible
        )

    def spread(values: Floats | Ints, otherwise: float) -> Floats:
        """From the tenants listed in this slot to all of the state's."""
        every = np.full(len(state.names), otherwise, dtype=float)
        every[tenants] = values
        return every

    work = SlotWork(
        seconds,
        spread(readings.arrived, 0),
        spread(readings.unmeasured.astype(float), 0) > 0,
        spread(start + waits * seconds, start).astype(np.int64),
        spread(readings.served, np.nan),
        spread(readings.held, np.nan),
        spread(readings.waiting, np.nan),
        Ordered(ordered, release),
        capacity,
    )
    served, held, late = run_queues(state, account, work)
    if not (np.isnan(readings.served) & np.isnan(readings.waiting)).all():
        figures.to_hold_requests[slot] = to_hold = max(possible - ordered, 0.0)
        figures.overrun_requests[slot] = min(max(served.sum() - ordered, 0.0), to_hold)
    may_be_held = readings.arrived * (facts.terms.deadline_hours > 0)
    return Usage(float(readings.arrived.sum()), served, held[tenants], may_be_held, late)
