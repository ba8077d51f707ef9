"""Single values that each run of the job leaves for the next one, or for the API."""

import json

from upmrd.records.base import to_json
from upmrd.records.peaks import LikelyPeak, PeakOutlook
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

    def _save(self, subject: str, value: object) -> None:
        self._database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", subject, to_json(value))

    def _text(self, subject: str) -> str | None:
        rows = self._database.execute("SELECT document FROM notes WHERE subject = ?", subject)
        return rows[0][0] if rows else None
