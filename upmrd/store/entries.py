"""What is entered for a range of time: a cap on power, a paid event, or a peak alert."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Generic, TypeVar

from upmrd.model.coincident import PeakWindow
from upmrd.store.database import FILE_NAME, Database


@dataclass(frozen=True)
class PowerCap:
    start: int
    stop: int
    cap_kw: float


@dataclass(frozen=True)
class CalledEvent:
    """A paid event. `tariff` is the label of its contract's part, or empty for the first."""

    start: int
    stop: int
    tariff: str


@dataclass(frozen=True)
class _Entered:
    """`source` is the label of the plugin that it came from, or empty if a person entered it."""

    id: int
    entered_at: float
    cancelled_at: float | None
    source: str


@dataclass(frozen=True)
class StoredCap(_Entered, PowerCap):
    @property
    def entry(self) -> PowerCap:
        return PowerCap(self.start, self.stop, self.cap_kw)


@dataclass(frozen=True)
class StoredEvent(_Entered, CalledEvent):
    @property
    def entry(self) -> CalledEvent:
        return CalledEvent(self.start, self.stop, self.tariff)


@dataclass(frozen=True)
class StoredAlert(_Entered, PeakWindow):
    pass


Stored = TypeVar("Stored", StoredCap, StoredAlert, StoredEvent)


class RangeTable(Generic[Stored]):
    def __init__(self, database: Database, table: str, figure: str, kind: Callable[..., Stored]) -> None:
        self._database, self._table, self._figure = database, table, figure
        self._kind: Callable[..., Stored] = kind

    def add(
        self, entry: PowerCap | PeakWindow | CalledEvent, now: float, source: str = "", key: str | None = None
    ) -> int:
        """`key` is what the source calls it."""
        columns = f"start, stop, {self._figure}, entered_at, source, key"
        statement = f"INSERT INTO {self._table} ({columns}) VALUES (?, ?, ?, ?, ?, ?) RETURNING id"
        return int(self._database.execute(statement, *astuple(entry), now, source, key)[0][0])

    def cancel(self, number: int, now: float) -> None:
        statement = f"UPDATE {self._table} SET cancelled_at = ? WHERE id = ? AND cancelled_at IS NULL"
        self._database.execute(statement, now, number)

    def withdraw(self, number: int, now: float) -> None:
        """Unlike one that a person cancels, it can be sent again."""
        statement = f"UPDATE {self._table} SET cancelled_at = ?, key = NULL WHERE id = ?"
        self._database.execute(statement, now, number)

    def end(self, number: int, stop: int) -> None:
        statement = f"UPDATE {self._table} SET stop = ?, changes = changes + 1 WHERE id = ?"
        self._database.execute(statement, stop, number)

    def mark(self) -> tuple[int, ...]:
        """Changes whenever an entry does."""
        statement = f"SELECT count(*), count(cancelled_at), total(changes) FROM {self._table}"
        return tuple(map(int, self._database.execute(statement)[0]))

    def ending_after(self, instant: float) -> list[Stored]:
        """Without those that were cancelled."""
        return [one for _, one in self._where("stop > ? AND cancelled_at IS NULL", instant)]

    def from_source(self, source: str, ending_after: float) -> list[tuple[str, Stored]]:
        """Each with its key, and without those that were withdrawn."""
        return self._where("source = ? AND stop > ? AND key NOT NULL", source, ending_after)

    def entered(self, number: int | None = None) -> list[Stored]:
        """All of them, cancelled or not, or the one with that id."""
        if number is not None and not 0 < number < 2**63:
            return []
        return [one for _, one in self._where("?1 IS NULL OR id = ?1", number)]

    def _where(self, condition: str, *values: str | float | None) -> list[tuple[str, Stored]]:
        columns = f"key, start, stop, {self._figure}, id, entered_at, cancelled_at, source"
        rows = self._database.execute(
            f"SELECT {columns} FROM {self._table} WHERE {condition} ORDER BY start, id", *values
        )
        return [(key, self._kind(*row)) for key, *row in rows]


def entered_in(state_dir: Path, after: float) -> tuple[list[PowerCap], list[CalledEvent]]:
    """The caps and paid events in a daemon's state, if there is one. It is only read, in any format."""
    if not (state_dir / FILE_NAME).exists():
        return [], []
    with closing(Database(state_dir, read_only=True)) as database:
        standing = "WHERE stop > ? AND cancelled_at IS NULL ORDER BY start, id"
        caps = database.execute(f"SELECT start, stop, cap_kw FROM events {standing}", after)
        has_paid = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'paid_events'")
        paid = has_paid and database.execute(f"SELECT start, stop, tariff FROM paid_events {standing}", 0)
    return [PowerCap(*row) for row in caps], [CalledEvent(*row) for row in paid]
