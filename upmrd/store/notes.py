"""Single values that each update leaves for the next one, or for the API."""

import json
from collections.abc import Mapping
from functools import lru_cache

from upmrd.records.base import to_json
from upmrd.records.decision import TenantLimit
from upmrd.records.jobs import HoldGuide
from upmrd.records.limit_watch import LimitWatch
from upmrd.records.peaks import LikelyPeak, PeakOutlook
from upmrd.records.revisions import WaitingRevision
from upmrd.store.database import Database


class NoteTable:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save_read_at(self, instant: float) -> None:
        self._save("read_at", instant)

    def read_at(self) -> float | None:
        """When booked slots were last read again."""
        return float(text) if (text := self._text("read_at")) else None

    def save_peaks_ahead(self, peaks: list[PeakOutlook]) -> None:
        self._save("peaks_ahead", peaks)

    def peaks_ahead(self) -> list[PeakOutlook]:
        return [PeakOutlook(**one) for one in json.loads(self._text("peaks_ahead") or "[]")]

    def save_likely_peaks(self, peaks: list[LikelyPeak]) -> None:
        self._save("likely_peaks", peaks)

    def likely_peaks(self) -> list[LikelyPeak]:
        return [LikelyPeak(**one) for one in json.loads(self._text("likely_peaks") or "[]")]

    def save_limits(self, slot_start: int, limits: Mapping[str, TenantLimit]) -> None:
        self._save("limits", [slot_start, limits])

    def limits(self, slot_start: int) -> Mapping[str, TenantLimit]:
        """Only the latest decision's are kept, as they grow with the tenants."""
        start, limits = _parsed_limits(self._text("limits") or "[0, {}]")
        return limits if start == slot_start else {}

    def save_hold_guide(self, guide: HoldGuide | None) -> None:
        self._save("hold_guide", guide)

    def hold_guide(self) -> HoldGuide | None:
        """The same object for as long as it is unchanged."""
        return _parsed_guide(self._text("hold_guide") or "null")

    def save_warm_start(self, text: str) -> None:
        self._save("warm_start", text)

    def warm_start(self) -> str | None:
        text: str | None = json.loads(self._text("warm_start") or "null")
        return text

    def save_paused_at(self, instant: float | None) -> None:
        self._save("paused_at", instant)

    def paused_at(self) -> float | None:
        """Since when the operator has had everything run."""
        paused_at: float | None = json.loads(self._text("paused_at") or "null")
        return paused_at

    def count_entry(self) -> None:
        """Has the daemon update soon."""
        self._save("entries", int(self._text("entries") or 0) + 1)

    def save_waiting_revision(self, revision: WaitingRevision) -> None:
        self._save("waiting_revision", revision)

    def waiting_revision(self) -> WaitingRevision:
        return WaitingRevision.model_validate_json(self._text("waiting_revision") or "{}")

    def save_accepted_revision(self, revision: WaitingRevision) -> None:
        self._save("accepted_revision", revision)

    def accepted_revision(self) -> WaitingRevision:
        return WaitingRevision.model_validate_json(self._text("accepted_revision") or "{}")

    def save_kept_until(self, instant: int) -> None:
        self._save("kept_until", instant)

    def kept_until(self) -> int:
        """No reading of a slot before this is replaced, as the operator has rejected that."""
        return int(self._text("kept_until") or 0)

    def save_limit_watch(self, watch: LimitWatch) -> None:
        self._save("limit_watch", watch)

    def limit_watch(self) -> LimitWatch:
        return LimitWatch.model_validate_json(self._text("limit_watch") or "{}")

    def save_blind_spots(self, problems: list[str]) -> None:
        self._save("blind_spots", problems)

    def blind_spots(self) -> list[str]:
        """Whose waiting work cannot be seen, and why."""
        return list(json.loads(self._text("blind_spots") or "[]"))

    def _save(self, subject: str, value: object) -> None:
        self._database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", subject, to_json(value))

    def _text(self, subject: str) -> str | None:
        rows = self._database.execute("SELECT document FROM notes WHERE subject = ?", subject)
        return rows[0][0] if rows else None


@lru_cache(maxsize=2)
def _parsed_limits(text: str) -> tuple[int, dict[str, TenantLimit]]:
    start, limits = json.loads(text)
    return start, {name: TenantLimit(**one) for name, one in limits.items()}


@lru_cache(maxsize=2)
def _parsed_guide(text: str) -> HoldGuide | None:
    return None if text == "null" else HoldGuide.model_validate_json(text)
