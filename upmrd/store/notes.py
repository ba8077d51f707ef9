"""Single values that each update leaves for the next one, or for the API."""

from collections.abc import Mapping
from functools import cache
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter

from upmrd.model.site import in_pool
from upmrd.records.base import to_json
from upmrd.records.decision import Drain, TenantLimit
from upmrd.records.demand_response import PowerBefore, RefusedEvent
from upmrd.records.jobs import HoldGuide
from upmrd.records.limit_watch import LimitWatch
from upmrd.records.peaks import LikelyPeak, PeakOutlook, UnbookedPeak
from upmrd.records.revisions import WaitingRevision
from upmrd.store.database import Database

Value = TypeVar("Value")
_Limits = tuple[int, dict[str, TenantLimit]]
_adapter = cache(TypeAdapter)


class Note(Generic[Value]):
    """One row of the table. It reads as the JSON in `absent` until it is saved."""

    def __init__(self, database: Database, subject: str, kind: Any, absent: str = "null") -> None:
        self._database, self._subject, self._kind, self._absent = database, subject, kind, absent
        self._last: tuple[str, Value] | None = None

    def save(self, value: Value) -> None:
        self._database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", self._subject, to_json(value))

    def read(self) -> Value:
        """The same object for as long as it is unchanged."""
        saved = self._database.value("SELECT document FROM notes WHERE subject = ?", self._subject)
        text = saved or self._absent
        if not self._last or self._last[0] != text:
            self._last = text, _adapter(self._kind).validate_json(text)
        return self._last[1]


class Notes:
    def __init__(self, database: Database) -> None:
        self.read_at = Note[float | None](database, "read_at", float | None)
        """When booked slots were last read again."""
        self.kept_until = Note[int](database, "kept_until", int, "0")
        """No reading of a slot before this is replaced, as the operator has rejected that."""
        self.waiting_revision = Note[WaitingRevision](database, "waiting_revision", WaitingRevision, "{}")
        self.accepted_revision = Note[WaitingRevision](database, "accepted_revision", WaitingRevision, "{}")
        self.entries = Note[int](database, "entries", int, "0")
        """A count of answers and pauses. A change has the daemon update soon."""
        self.paused_at = Note[float | None](database, "paused_at", float | None)
        self.pause_is_gentle = Note[bool](database, "pause_is_gentle", bool, "false")
        self.drain = Note[Drain | None](database, "drain", Drain | None)
        self.peaks_ahead = Note[list[PeakOutlook]](database, "peaks_ahead", list[PeakOutlook], "[]")
        self.unbooked_peak = Note[UnbookedPeak | None](database, "unbooked_peak", UnbookedPeak | None)
        self.likely_peaks = Note[list[LikelyPeak]](database, "likely_peaks", list[LikelyPeak], "[]")
        self.warm_start = Note[str | None](database, "warm_start", str | None)
        self.blind_spots = Note[list[str]](database, "blind_spots", list[str], "[]")
        self.decided_events = Note[tuple[int, ...] | None](database, "decided_events", tuple[int, ...] | None)
        """The marks of the paid events and the caps that the last decision allowed for."""
        self.signed_out = Note[dict[str, int]](database, "signed_out", dict[str, int], "{}")
        """Sign-ins that have been ended, and when each would have run out."""
        self.power_before = Note[PowerBefore](database, "power_before", PowerBefore, "{}")
        self._database = database

    def runs_everything(self) -> bool:
        """Whether the operator has paused upmrd, and not gently."""
        return self.paused_at.read() is not None and not self.pause_is_gentle.read()

    def exported_statement(self, receiver: str) -> Note[int]:
        """The number of the last that it has taken."""
        return Note(self._database, f"exported_statement {receiver}", int, "0")

    def refused_events(self, source: str) -> Note[list[RefusedEvent]]:
        return Note(self._database, f"refused_events {source}", list[RefusedEvent], "[]")


class PoolNotes:
    def __init__(self, database: Database, pool: str) -> None:
        self.hold_guide = Note[HoldGuide | None](database, in_pool(pool, "hold_guide"), HoldGuide | None)
        self.limit_watch = Note[LimitWatch](database, in_pool(pool, "limit_watch"), LimitWatch, "{}")
        self.last_limits = Note[_Limits](database, in_pool(pool, "limits"), _Limits, "[0, {}]")

    def limits(self, slot_start: int) -> Mapping[str, TenantLimit]:
        """Only the latest decision's are kept, as they grow with the tenants."""
        start, limits = self.last_limits.read()
        return limits if start == slot_start else {}
