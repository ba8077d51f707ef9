"""What caps, paid events and peak alerts share: each is entered for a range of time, and cancelled."""

import math
from abc import ABC, abstractmethod
from datetime import datetime, timedelta
from typing import Any, ClassVar, Generic, TypeVar

from upmrd.model.errors import ConflictError, InputError, NotFoundError
from upmrd.model.signals import LONGEST_EVENT
from upmrd.model.times import local_time, read_instant, unix
from upmrd.records.demand_response import PaidEvent
from upmrd.records.entries import CapEventDetail, EntryState, PeakAlert
from upmrd.store.entries import RangeTable, Stored
from upmrd.store.store import Store

FURTHEST_START = timedelta(days=60)
MAX_PENDING = 2000

Shown = TypeVar("Shown", CapEventDetail, PeakAlert, PaidEvent)


class Entries(ABC, Generic[Stored, Shown]):
    """Those of one kind, as of one moment. `noun` is what messages call one."""

    noun: ClassVar[str]

    def __init__(self, store: Store, table: RangeTable[Stored], timezone: str, now: datetime) -> None:
        self._store, self._timezone, self._now = store, timezone, now
        self._table: RangeTable[Stored] = table

    def cancel(self, number: int) -> Shown:
        with self._store.transaction():
            self._table.cancel(self.find(number).id, self._now.timestamp())
            return self.find(number)

    def listed(self, *, past: bool) -> list[Shown]:
        return [self._described(one) for one in (self._table.entered() if past else self._pending())]

    @abstractmethod
    def _described(self, entry: Stored) -> Shown: ...

    def _shared_fields(self, entry: Stored) -> dict[str, Any]:
        zone = self._timezone
        return {
            "id": entry.id,
            "start": local_time(entry.start, zone),
            "end": local_time(entry.stop, zone),
            "state": self._state(entry),
            "entered_at": local_time(entry.entered_at, zone),
            "cancelled_at": None if entry.cancelled_at is None else local_time(entry.cancelled_at, zone),
        }

    def _state(self, entry: Stored) -> EntryState:
        if entry.cancelled_at is not None:
            return "cancelled"
        now = unix(self._now)
        return "ended" if entry.stop <= now else "running" if entry.start <= now else "coming"

    def _pending(self) -> list[Stored]:
        return self._table.ending_after(unix(self._now))

    def _check_room(self, pending: list[Stored]) -> None:
        if len(pending) >= MAX_PENDING:
            raise ConflictError(f"{MAX_PENDING:,} {self.noun}s are pending, which is the limit; cancel some")

    def find(self, number: int) -> Shown:
        if found := self._table.entered(number):
            return self._described(found[0])
        raise NotFoundError(
            f"there is no {self.noun} with that id; the list of {self.noun}s gives each one's"
        )


def read_range(start: str, end: str, timezone: str) -> tuple[int, int]:
    first, last = read_instant("start", start, timezone), read_instant("end", end, timezone)
    return unix(first), math.ceil(last.timestamp())


def check_range(start: int, stop: int, now: datetime) -> None:
    if stop <= max(start, unix(now)):
        raise InputError("end: should be after the start, and in the future")
    if start > unix(now + FURTHEST_START):
        raise InputError(f"start: should be within {FURTHEST_START.days} days; enter it nearer the time")


def check_length(start: int, stop: int) -> None:
    if stop - start > LONGEST_EVENT.total_seconds():
        raise InputError(
            f"end: an event lasts at most {LONGEST_EVENT.days} days; enter a longer one in parts"
        )
