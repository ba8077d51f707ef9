"""What people enter for a range of time: a demand-response event's cap on power, or a peak alert."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Generic, TypeVar

from upmrd.model.coincident import PeakWindow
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


@dataclass(frozen=True)
class StoredAlert(PeakWindow):
    id: int
    entered_at: float
    cancelled_at: float | None


Stored = TypeVar("Stored", StoredCap, StoredAlert)


class RangeTable(Generic[Stored]):
    def __init__(self, database: Database, table: str, figure: str, kind: Callable[..., Stored]) -> None:
        self._database, self._table, self._figure = database, table, figure
        self._kind: Callable[..., Stored] = kind

    def add(self, entry: PowerCap | PeakWindow, now: float) -> int:
        columns = f"start, stop, {self._figure}, entered_at"
        statement = f"INSERT INTO {self._table} ({columns}) VALUES (?, ?, ?, ?) RETURNING id"
        return int(self._database.execute(statement, *astuple(entry), now)[0][0])

    def cancel(self, number: int, now: float) -> None:
        statement = f"UPDATE {self._table} SET cancelled_at = ? WHERE id = ? AND cancelled_at IS NULL"
        self._database.execute(statement, now, number)

    def ending_after(self, instant: float) -> list[Stored]:
        """Without those that were cancelled."""
        return self._where("stop > ? AND cancelled_at IS NULL", instant)

    def entered(self, number: int | None = None) -> list[Stored]:
        """All of them, cancelled or not, or the one with that id."""
        if number is not None and not 0 < number < 2**63:
            return []
        return self._where("?1 IS NULL OR id = ?1", number)

    def _where(self, condition: str, value: float | None) -> list[Stored]:
        columns = f"start, stop, {self._figure}, id, entered_at, cancelled_at"
        rows = self._database.execute(
            f"SELECT {columns} FROM {self._table} WHERE {condition} ORDER BY start, id", value
        )
        return [self._kind(*row) for row in rows]


def cap_table(database: Database) -> RangeTable[StoredCap]:
    return RangeTable(database, "events", "cap_kw", StoredCap)
