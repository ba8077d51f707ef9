"""What is kept for each slot: decisions, rows of the schedule, and the site's state after the last one."""

import json
import math
from collections.abc import Iterable

from upmrd.model.times import seconds_of
from upmrd.records.base import to_json
from upmrd.records.decision import Decision
from upmrd.records.schedule import RowKind, ScheduleRow
from upmrd.store.database import Database


class SlotTables:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save_rows(self, rows: Iterable[ScheduleRow]) -> None:
        values = [(row.kind, seconds_of(row.start), to_json(row.columns())) for row in rows]
        self._database.execute_many("INSERT OR REPLACE INTO slots VALUES (?, ?, ?)", values)

    def replace_outlook(self, rows: Iterable[ScheduleRow]) -> None:
        with self._database.transaction():
            self._database.execute("DELETE FROM slots WHERE kind = 'outlook'")
            self.save_rows(rows)

    def rows(self, kind: RowKind, start: float, stop: float) -> dict[int, ScheduleRow]:
        """Rows of slots that start in the range, in order."""
        found = self._database.execute(
            "SELECT start, document FROM slots WHERE kind = ? AND start >= ? AND start < ? ORDER BY start",
            kind,
            start,
            stop,
        )
        return {slot_start: ScheduleRow(kind=kind, **json.loads(text)) for slot_start, text in found}

    def save_decision(self, decision: Decision) -> None:
        self._database.execute(
            "INSERT OR REPLACE INTO decisions VALUES (?, ?, ?)", *decision.bounds, to_json(decision)
        )

    def decision_at(self, instant: float) -> Decision | None:
        return self._last_decision(instant, valid_after=instant)

    def decision_before(self, instant: float) -> Decision | None:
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

    def _last_decision(self, instant: float, valid_after: float) -> Decision | None:
        rows = self._database.execute(
            "SELECT stop, document FROM decisions WHERE start <= ? ORDER BY start DESC LIMIT 1", instant
        )
        return Decision(**json.loads(rows[0][1])) if rows and rows[0][0] > valid_after else None
