"""Entering and cancelling demand-response events. Commands and the API both come here; it needs no solver."""

import math
from datetime import datetime, timedelta

from upmrd.model.errors import ConflictError, InputError, NotFoundError
from upmrd.model.times import local_time, read_instant, unix
from upmrd.records.events import CapEventDetail, CapState
from upmrd.store.events import PowerCap, StoredCap
from upmrd.store.state import Store

LONGEST_EVENT = timedelta(days=7)
FURTHEST_EVENT = timedelta(days=60)
MAX_PENDING_EVENTS = 2000


def read_cap(start: str, end: str, cap_kw: float, timezone: str, now: datetime) -> PowerCap:
    first, last = read_instant("start", start, timezone), read_instant("end", end, timezone)
    cap = PowerCap(unix(first), math.ceil(last.timestamp()), cap_kw)
    check_cap(cap, now)
    return cap


def check_cap(cap: PowerCap, now: datetime) -> None:
    if not 0 <= cap.cap_kw < 1e12:
        raise InputError("cap_kw: should be a power in kW, at least 0 and under 10^12")
    if cap.stop <= max(cap.start, unix(now)):
        raise InputError("end: should be after the start, and in the future")
    if cap.stop - cap.start > LONGEST_EVENT.total_seconds():
        raise InputError(
            f"end: an event lasts at most {LONGEST_EVENT.days} days; enter a longer one in parts"
        )
    if cap.start > unix(now + FURTHEST_EVENT):
        raise InputError(f"start: should be within {FURTHEST_EVENT.days} days; enter it nearer the time")


def add_event(store: Store, cap: PowerCap, timezone: str, now: datetime) -> tuple[CapEventDetail, bool]:
    """The event, and whether it is new. One that is already there is not added again, so a retry is safe."""
    with store.transaction():
        pending = store.events.ending_after(unix(now))
        same = [one.id for one in pending if PowerCap(one.start, one.stop, one.cap_kw) == cap]
        if not same and len(pending) >= MAX_PENDING_EVENTS:
            raise ConflictError(f"{MAX_PENDING_EVENTS:,} events are pending, which is the limit; cancel some")
        number = same[0] if same else store.events.add(cap, now.timestamp())
        return _described(_entered(store, number), timezone, now), not same


def cancel_event(store: Store, number: int, timezone: str, now: datetime) -> CapEventDetail:
    with store.transaction():
        if _state(_entered(store, number), now) == "ended":
            raise ConflictError("that event has ended, so it stays on the record")
        store.events.cancel(number, now.timestamp())
        return _described(_entered(store, number), timezone, now)


def list_events(store: Store, timezone: str, now: datetime, *, past: bool) -> list[CapEventDetail]:
    events = store.events.entered() if past else store.events.ending_after(unix(now))
    return [_described(one, timezone, now) for one in events]


def _entered(store: Store, number: int) -> StoredCap:
    if found := 0 < number < 2**63 and store.events.entered(number):
        return found[0]
    raise NotFoundError("there is no event with that id; the list of events gives each one's")


def _state(event: StoredCap, now: datetime) -> CapState:
    if event.cancelled_at is not None:
        return "cancelled"
    return "ended" if event.stop <= unix(now) else "running" if event.start <= unix(now) else "coming"


def _described(event: StoredCap, timezone: str, now: datetime) -> CapEventDetail:
    return CapEventDetail(
        id=event.id,
        start=local_time(event.start, timezone),
        end=local_time(event.stop, timezone),
        cap_kw=event.cap_kw,
        state=_state(event, now),
        entered_at=local_time(event.entered_at, timezone),
        cancelled_at=None if event.cancelled_at is None else local_time(event.cancelled_at, timezone),
    )
