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


class CapEvents:
    """Events as of one moment."""

    def __init__(self, store: Store, timezone: str, now: datetime) -> None:
        self._store, self._timezone, self._now = store, timezone, now

    def read_cap(self, start: str, end: str, cap_kw: float) -> PowerCap:
        first, last = read_instant("start", start, self._timezone), read_instant("end", end, self._timezone)
        cap = PowerCap(unix(first), math.ceil(last.timestamp()), cap_kw)
        check_cap(cap, self._now)
        return cap

    def add(self, start: str, end: str, cap_kw: float) -> tuple[CapEventDetail, bool]:
        """The event, and whether it is new. One that is there already is not added, so a retry is safe."""
        cap, events = self.read_cap(start, end, cap_kw), self._store.events
        with self._store.transaction():
            pending = events.ending_after(unix(self._now))
            same = [one.id for one in pending if PowerCap(one.start, one.stop, one.cap_kw) == cap]
            if not same and len(pending) >= MAX_PENDING_EVENTS:
                raise ConflictError(
                    f"{MAX_PENDING_EVENTS:,} events are pending, which is the limit; cancel some"
                )
            return self._find(same[0] if same else events.add(cap, self._now.timestamp())), not same

    def cancel(self, number: int) -> CapEventDetail:
        with self._store.transaction():
            if self._find(number).state == "ended":
                raise ConflictError("that event has ended, so it stays on the record")
            self._store.events.cancel(number, self._now.timestamp())
            return self._find(number)

    def listed(self, *, past: bool) -> list[CapEventDetail]:
        events = self._store.events.entered() if past else self._store.events.ending_after(unix(self._now))
        return [self._described(one) for one in events]

    def _find(self, number: int) -> CapEventDetail:
        if found := 0 < number < 2**63 and self._store.events.entered(number):
            return self._described(found[0])
        raise NotFoundError("there is no event with that id; the list of events gives each one's")

    def _described(self, event: StoredCap) -> CapEventDetail:
        now, timezone = unix(self._now), self._timezone
        state: CapState = "ended" if event.stop <= now else "running" if event.start <= now else "coming"
        return CapEventDetail(
            id=event.id,
            start=local_time(event.start, timezone),
            end=local_time(event.stop, timezone),
            cap_kw=event.cap_kw,
            state=state if event.cancelled_at is None else "cancelled",
            entered_at=local_time(event.entered_at, timezone),
            cancelled_at=None if event.cancelled_at is None else local_time(event.cancelled_at, timezone),
        )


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
