"""Events waiting to be exported. Plans and decisions are queued in the transaction that stores them."""

import hashlib
import json
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from upmrd.model.times import instant_of, seconds_of
from upmrd.plugin.base import Event
from upmrd.records.base import to_json
from upmrd.records.decision import Decision
from upmrd.records.plan import PlanSummary
from upmrd.records.schedule import ScheduleRow
from upmrd.records.statements import Entry
from upmrd.store.database import Table

_INSERT = "INSERT INTO outbox VALUES (?, ?, ?, ?, ?, ?, ?, ?)"


@dataclass(frozen=True)
class Queued:
    sequence: int
    kind: str
    key: str


class Outbox(Table):
    def add_plan(
        self, exporters: Sequence[str], plan: PlanSummary, rows: Sequence[ScheduleRow], now: float
    ) -> None:
        self._add(exporters, "plan", plan, [row.columns() for row in rows], now, seconds_of(plan.cycle.end))

    def add_decision(self, exporters: Sequence[str], decision: Decision, now: float) -> None:
        self._add(exporters, "decision", decision, [decision.columns()], now, seconds_of(decision.end))

    def add_statement(self, exporter: str, entry: Entry, rows: object) -> None:
        """In place of any that waits. It never expires."""
        event = "statement", entry.key, seconds_of(entry.created_at), math.inf, to_json(entry), to_json(rows)
        with self._database.transaction():
            self._database.execute("DELETE FROM outbox WHERE kind = 'statement' AND exporter = ?", exporter)
            self._database.execute(_INSERT, self._new_sequence(), exporter, *event)

    def _add(
        self, exporters: Sequence[str], kind: str, data: object, rows: object, now: float, expires_at: int
    ) -> None:
        """An event replaces those of its kind that are waiting, unless they are for a later time."""
        if not exporters:
            return
        text = to_json(data)
        key = f"{kind}-{hashlib.sha256(f'{now}{text}'.encode()).hexdigest()[:32]}"
        event = kind, key, now, expires_at, text, to_json(rows)
        with self._database.transaction():
            self._database.execute("DELETE FROM outbox WHERE kind = ? AND expires_at <= ?", kind, expires_at)
            numbered = enumerate(exporters, self._new_sequence())
            self._database.execute_many(_INSERT, [(number, name, *event) for number, name in numbered])

    def _new_sequence(self) -> int:
        """No lower than the real time in milliseconds, so that it rises through a restore or a new state."""
        ((last,),) = self._database.execute("SELECT max(seq) FROM sqlite_sequence WHERE name = 'outbox'")
        return max(int(last or 0) + 1, time.time_ns() // 10**6)

    def queue_of(self, exporter: str, now: float, after: int = 0) -> list[Queued]:
        """In the order of delivery. Of each kind, only the latest that has not expired counts."""
        rows = self._database.execute(
            "SELECT max(sequence) AS latest, kind, key FROM outbox"
            " WHERE exporter = ? AND expires_at > ? AND sequence > ? GROUP BY kind ORDER BY latest",
            exporter,
            now,
            after,
        )
        return [Queued(*row) for row in rows]

    def send_to_back(self, sequence: int) -> None:
        """It gets a new number, or a receiver would ignore it after the events that passed it."""
        with self._database.transaction():
            self._database.execute(
                "INSERT INTO outbox SELECT ?, exporter, kind, key, created_at, expires_at, data, rows"
                " FROM outbox WHERE sequence = ?",
                self._new_sequence(),
                sequence,
            )
            self._database.execute("DELETE FROM outbox WHERE sequence = ?", sequence)

    def waiting(self, now: float) -> dict[str, int]:
        """How many plans and decisions each exporter has yet to deliver."""
        statement = (
            "SELECT exporter, count(*) FROM outbox WHERE expires_at > ? AND kind != 'statement' GROUP BY 1"
        )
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
