"""Demand-response events: a cap on power for a range of time."""

from dataclasses import dataclass

from upmrd.store.database import Database


@dataclass(frozen=True)
class PowerCap:
    start: int
    stop: int
    cap_kw: float
    id: int | None = None


@dataclass(frozen=True)
class Entered:
    """An event as it stands on the record."""

    id: int
    start: int
    stop: int
    cap_kw: float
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

    def ending_after(self, instant: float) -> list[PowerCap]:
        statement = (
            "SELECT start, stop, cap_kw, id FROM events"
            " WHERE stop > ? AND cancelled_at IS NULL ORDER BY start"
        )
        return [PowerCap(*row) for row in self._database.execute(statement, instant)]

    def entered(self, number: int | None = None) -> list[Entered]:
        """All of them, cancelled or not, or the one with that id."""
        rows = self._database.execute(
            "SELECT id, start, stop, cap_kw, entered_at, cancelled_at FROM events"
            " WHERE ?1 IS NULL OR id = ?1 ORDER BY start, id",
            number,
        )
        return [Entered(*row) for row in rows]
