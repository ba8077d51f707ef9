"""What is kept for each slot: decisions, rows of the schedule, and the controller's ledger."""

import json
import math
from collections.abc import Mapping
from typing import Any, Literal

from upmrd.store.database import Database, to_json

Document = dict[str, Any]
RowKind = Literal["plan", "outlook", "actual"]


class SlotTables:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save_rows(self, kind: RowKind, rows_by_start: Mapping[int, Document]) -> None:
        """A new outlook replaces the whole of the last one."""
        with self._database.transaction():
            if kind == "outlook":
                self._database.execute("DELETE FROM slots WHERE kind = 'outlook'")
            values = [(kind, start, to_json(row)) for start, row in rows_by_start.items()]
            self._database.execute_many("INSERT OR REPLACE INTO slots VALUES (?, ?, ?)", values)

    def rows(self, kind: RowKind, start: float, stop: float) -> dict[int, Document]:
        """Rows of slots that start in the range, in order."""
        found = self._database.execute(
            "SELECT start, document FROM slots WHERE kind = ? AND start >= ? AND start < ? ORDER BY start",
            kind,
            start,
            stop,
        )
        return {slot_start: json.loads(document) for slot_start, document in found}

    def save_decision(self, start: int, stop: int, document: Document) -> None:
        self._database.execute(
            "INSERT OR REPLACE INTO decisions VALUES (?, ?, ?)", start, stop, to_json(document)
        )

    def decision_at(self, instant: float) -> Document | None:
        return self._last_decision(instant, valid_after=instant)

    def decision_before(self, instant: float) -> Document | None:
        """The latest decision to have started by then, even if it has run out."""
        return self._last_decision(instant, valid_after=-math.inf)

    def save_site_state(self, state: bytes) -> None:
        self._database.execute("INSERT OR REPLACE INTO ledger VALUES (1, ?)", state)

    def site_state(self) -> bytes | None:
        rows = self._database.execute("SELECT state FROM ledger")
        return rows[0][0] if rows else None

    def forget_before(self, instant: float) -> None:
        self._database.execute("DELETE FROM slots WHERE kind IN ('plan', 'actual') AND start < ?", instant)
        self._database.execute("DELETE FROM decisions WHERE start < ?", instant)

    def _last_decision(self, instant: float, valid_after: float) -> Document | None:
        rows = self._database.execute(
            "SELECT stop, document FROM decisions WHERE start <= ? ORDER BY start DESC LIMIT 1", instant
        )
        return json.loads(rows[0][1]) if rows and rows[0][0] > valid_after else None
