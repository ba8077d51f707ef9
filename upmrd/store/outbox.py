"""Plans and decisions waiting to be exported. They are queued in the transaction that stores them."""

import hashlib
import json
from collections.abc import Sequence

from upmrd.model.times import instant_of, seconds_of
from upmrd.plugin.base import Event
from upmrd.records.base import to_json
from upmrd.records.decision import Decision
from upmrd.records.plan import PlanSummary
from upmrd.records.schedule import ScheduleRow
from upmrd.store.database import Database


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add_plan(
        self, exporters: Sequence[str], plan: PlanSummary, rows: Sequence[ScheduleRow], now: float
    ) -> None:
        self._add(exporters, "plan", plan, [row.columns() for row in rows], now, seconds_of(plan.cycle.end))

    def add_decision(self, exporters: Sequence[str], decision: Decision, now: float) -> None:
        self._add(exporters, "decision", decision, [decision], now, seconds_of(decision.end))

    def _add(
        self, exporters: Sequence[str], kind: str, data: object, rows: object, now: float, expires_at: int
    ) -> None:
        """An event replaces those of its kind that are waiting, unless they are for a later time."""
        if not exporters:
            return
        text, rows_text = to_json(data), to_json(rows)
        key = f"{kind}-{hashlib.sha256(f'{now}{text}'.encode()).hexdigest()[:32]}"
        with self._database.transaction():
            self._database.execute("DELETE FROM outbox WHERE kind = ? AND expires_at <= ?", kind, expires_at)
            self._database.execute_many(
                "INSERT INTO outbox (exporter, kind, key, created_at, expires_at, data, rows)"
                " VALUES (?, ?, ?, ?, ?, ?, ?)",
                [(exporter, kind, key, now, expires_at, text, rows_text) for exporter in exporters],
            )

    def next_for(self, exporter: str, now: float, after: int = 0) -> int | None:
        """The sequence number to deliver next. Of each kind, only the latest that has not expired counts."""
        ((sequence,),) = self._database.execute(
            "SELECT min(latest) FROM (SELECT max(sequence) AS latest FROM outbox"
            " WHERE exporter = ? AND expires_at > ? AND sequence > ? GROUP BY kind)",
            exporter,
            now,
            after,
        )
        return None if sequence is None else int(sequence)

    def waiting(self, now: float) -> dict[str, int]:
        """How many events each exporter has yet to deliver."""
        statement = "SELECT exporter, count(*) FROM outbox WHERE expires_at > ? GROUP BY exporter"
        return dict(self._database.execute(statement, now))

    def read(self, sequence: int) -> Event | None:
        """None if it has been replaced meanwhile."""
        for kind, key, created_at, data, rows in self._database.execute(
            "SELECT kind, key, created_at, data, rows FROM outbox WHERE sequence = ?", sequence
        ):
            return Event(kind, key, sequence, instant_of(created_at), json.loads(data), json.loads(rows))
        return None

    def delivered(self, exporter: str, sequence: int) -> None:
        """Whatever was passed over goes too, so that it cannot follow if the clock goes back."""
        self._database.execute("DELETE FROM outbox WHERE exporter = ? AND sequence <= ?", exporter, sequence)
