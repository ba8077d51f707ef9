"""Demand-response events: a cap on power for a range of time."""

from dataclasses import dataclass

from upmrd.store.database import Database


@dataclass(frozen=True)
class PowerCap:
    start: int
    stop: int
    cap_kw: float


@dataclass(frozen=True)
class StoredCap(PowerCap):
    id: int
    entered_at: float
    cancelled_at: float | None


class EventTable:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, cap: PowerCap, now: float) -> int:
        statement = "INSERT INTO events (start, stop, cap_kw, entered_at) VALUES (?, ?, ?, ?) RETURNING id"
        return int(self._database.execute(statement, cap.start, cap.stop, cap.cap_kw, now)[0][0])

    def cancel(self, number: int, now: float) -> bool:
        statement = "UPDATE events SET cancelled_at = ? WHERE id = ? AND cancelled_at IS NULL RETURNING id"
        return bool(self._database.execute(statement, now, number))

    def ending_after(self, instant: float) -> list[StoredCap]:
        """Without those that were cancelled."""
        return self._where("stop > ? AND cancelled_at IS NULL", instant)

    def entered(self, number: int | None = None) -> list[StoredCap]:
        """All of them, cancelled or not, or the one with that id."""
        return self._where("?1 IS NULL OR id = ?1", number)

    def _where(self, condition: str, value: float | None) -> list[StoredCap]:
        columns = "start, stop, cap_kw, id, entered_at, cancelled_at"
        rows = self._database.execute(
            f"SELECT {columns} FROM events WHERE {condition} ORDER BY start, id", value
        )
        return [StoredCap(*row) for row in rows]
