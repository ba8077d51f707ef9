"""Squaring the queue that arrivals imply with what was measured: what ran, ran late, or will never run.

docs/books.md gives the rules and their reasons.
"""

import math
from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.queue import earliest_deadline_first
from upmrd.state.site_state import PoolAccount, PoolState, QueueWatch
from upmrd.work.requests.service_order import Ordered, lots_served

# Two counters that are scraped a minute apart differ by a minute's work.
_NOISE_SECONDS = 60
# Up to this share of a tenant's work may go missing and be taken as cancelled, rather than as stuck.
_CANCELLED_SHARE = 0.1
_FULL_SHARE = 0.98
_WRITE_OFF_SECONDS = 86_400


@dataclass(frozen=True, eq=False)
class SlotWork:
    """Arrays are by the state's tenant numbers, and NaN where there is no reading.

    `capacity` is the most that the site could run.
    """

    seconds: int
    arrived: Floats
    unmeasured: Mask
    due: Ints
    served: Floats
    held: Floats
    waiting: Floats
    orders: Ordered
    capacity: float


def noise_requests(watch: QueueWatch, slot_seconds: int) -> Floats:
    return watch.usual_requests * (_NOISE_SECONDS / slot_seconds)


def run_queues(state: PoolState, account: PoolAccount, work: SlotWork) -> tuple[Floats, Floats, float]:
    """The slot's arrivals are in the backlog already.

    Returns what ran and what was held, by tenant, and what was found late.
    """
    backlog, watch, totals, count = state.backlog, state.watch, account.by_tenant, len(state.names)
    queued = backlog.by_tenant(backlog.requests, count)
    measured = np.where(np.isnan(work.served), np.maximum(queued - work.waiting, 0), work.served)
    counted = ~np.isnan(measured)
    _note_arrivals(watch, work, counted, state.booked_until)
    taken, ordered = lots_served(backlog, state.booked_until, work.seconds, work.orders, measured, work.held)
    is_new = backlog.arrived == state.booked_until
    held, to_hold = (backlog.by_tenant((backlog.requests - one) * is_new, count) for one in (taken, ordered))
    # A little that is missing when nothing was to be held is cancelled work, or noise.
    held *= (to_hold > 1e-9 * work.arrived) | (held > _CANCELLED_SHARE * work.arrived)
    from_queue = backlog.by_tenant(taken, count)
    served = np.where(counted, measured, from_queue)
    excess = np.maximum(served - from_queue, 0)
    waited_hours = np.maximum(state.booked_until - backlog.arrived, 0) / 3600
    totals.served_requests += served
    totals.request_hours_waited += backlog.by_tenant(taken * waited_hours, count)
    np.maximum.at(totals.longest_wait_hours, backlog.tenant[taken > 0], waited_hours[taken > 0])
    account.by_slot.prompt_requests[account.next_slot] = taken[~backlog.could_wait].sum() + excess.sum()
    backlog.remove(taken)
    if counted.any():
        released = work.orders.requests >= (1 - 1e-9) * queued.sum()
        full = served.sum() >= _FULL_SHARE * work.capacity
        late = _square(state, account, work, counted, excess, released=bool(released), full=bool(full))
    else:
        late = _falling_due(state, work)
    totals.late_requests += late
    _write_off(state, account, work.seconds)
    empty = backlog.by_tenant(backlog.requests, count) == 0
    watch.arrived_requests[empty] = watch.unsure[empty] = 0
    return served, held, float(late.sum())


def _note_arrivals(watch: QueueWatch, work: SlotWork, counted: Mask, start: int) -> None:
    watch.since[watch.arrived_requests == 0] = start
    watch.arrived_requests += work.arrived
    watch.unsure[work.unmeasured | ~counted] = 1
    watch.usual_requests = np.maximum(work.arrived, math.exp(-work.seconds / 3600) * watch.usual_requests)
    watch.overdue_requests[watch.overdue_at <= start - _WRITE_OFF_SECONDS] = 0


def _falling_due(state: PoolState, work: SlotWork) -> Floats:
    backlog, start = state.backlog, state.booked_until
    now = (backlog.due >= start) & (backlog.due < start + work.seconds)
    return backlog.by_tenant(backlog.requests * now, len(state.names))


def _square(
    state: PoolState,
    account: PoolAccount,
    work: SlotWork,
    counted: Mask,
    excess: Floats,
    *,
    released: bool,
    full: bool,
) -> Floats:
    """Take out of the backlog what is not really waiting. Returns each tenant's work found late."""
    backlog, watch, count = state.backlog, state.watch, len(state.names)
    polled, sure, noise = ~np.isnan(work.waiting), watch.unsure == 0, noise_requests(watch, work.seconds)
    lost = _trust_the_queue(state, account, work) if polled.any() else np.zeros(count)
    late = _falling_due(state, work)
    # On a full site work waits for want of room, so there is no cause to doubt that it is there.
    doubted = counted & ~polled & (not full)
    few = doubted & (late <= _CANCELLED_SHARE * np.maximum(watch.usual_requests, watch.arrived_requests))
    overdue = backlog.due < state.booked_until + work.seconds
    not_due = backlog.by_tenant(backlog.requests * ~overdue, count)
    left_over = doubted & released & (~sure | (not_due <= _CANCELLED_SHARE * watch.arrived_requests))
    gone = backlog.requests * np.where(overdue, doubted[backlog.tenant], left_over[backlog.tenant])
    # What fell due earlier, on a full site, has been counted late already.
    stuck = gone * (
        overdue & (~few[backlog.tenant] | (backlog.due < state.booked_until)) & sure[backlog.tenant]
    )
    state.missed.add(backlog.tenant, backlog.arrived, backlog.due, stuck)
    lost += backlog.by_tenant(gone - stuck, count)
    _take_out(state, account, gone, work.seconds)
    # Service beyond the queue is work that had been given up on, or else noise.
    caught_up = state.missed.as_measured(excess)
    excess = np.maximum(excess - state.missed.by_tenant(caught_up, count), 0)
    state.missed.remove(caught_up)
    ran_late = np.minimum(excess, watch.overdue_requests)
    watch.overdue_requests += np.where(few & sure, late, 0) - ran_late
    watch.overdue_at[few & sure & (late > 0)] = state.booked_until
    account.by_tenant.dropped_requests += np.where(sure, lost - excess, 0)
    proven = np.where(few | (late <= noise), 0, late) + np.where(ran_late > noise, ran_late, 0)
    return np.where(counted, proven * (sure | polled), late)


def _trust_the_queue(state: PoolState, account: PoolAccount, work: SlotWork) -> Floats:
    """Make the backlog what was measured. Returns what each tenant's had too much, or negative too little."""
    backlog, count = state.backlog, len(state.names)
    surplus = np.nan_to_num(backlog.by_tenant(backlog.requests, count) - work.waiting)
    gone = backlog.as_measured(np.maximum(surplus, 0))
    # It went in this slot, so the baseline is spared the latest arrivals.
    newest_first = account.by_slot.deferrable_requests[account.next_slot :: -1]
    newest_first -= earliest_deadline_first(newest_first, float(gone[backlog.could_wait].sum()))
    backlog.remove(gone)
    # When this work came is unknown, so it is entered as never free to wait, and no saving is claimed on it.
    backlog.add(np.arange(count), work.due, work.due, -surplus)
    return surplus


def abandon(state: PoolState, slot_seconds: int) -> None:
    """For a pool that was taken out. Its waiting work will not be seen to run, so no saving rests on it."""
    waiting, state.watch.queued_requests[:] = state.backlog.requests.copy(), 0
    if state.account and waiting.any():
        state.account.by_tenant.dropped_requests += state.backlog.by_tenant(waiting, len(state.names))
        _take_out(state, state.account, waiting, slot_seconds)


def _take_out(state: PoolState, account: PoolAccount, gone: Floats, slot_seconds: int) -> None:
    """The baseline would not have run it either. It came at some time since its queue was last empty."""
    backlog, slot = state.backlog, account.next_slot
    by_tenant = backlog.by_tenant(gone * backlog.could_wait, len(state.names))
    slots_ago = (state.booked_until - state.watch.since[by_tenant > 0]) // slot_seconds
    firsts, group = np.unique(np.maximum(slot - slots_ago, 0).astype(int), return_inverse=True)
    for first, requests in zip(firsts, np.bincount(group, by_tenant[by_tenant > 0]), strict=True):
        arrivals = account.by_slot.deferrable_requests[first : slot + 1]
        arrivals *= 1 - requests / max(arrivals.sum(), requests)
    backlog.remove(gone)


def _write_off(state: PoolState, account: PoolAccount, slot_seconds: int) -> None:
    """Late work that never ran was not late but dropped. An earlier cycle's stays as it was counted."""
    missed = state.missed
    if (old := missed.due <= state.booked_until - _WRITE_OFF_SECONDS).any():
        totals, cycle_start = account.by_tenant, state.booked_until - account.next_slot * slot_seconds
        dropped = missed.by_tenant(missed.requests * (old & (missed.due >= cycle_start)), len(state.names))
        dropped = np.minimum(dropped, totals.late_requests)
        totals.late_requests -= dropped
        totals.dropped_requests += dropped
        missed.keep(~old)
