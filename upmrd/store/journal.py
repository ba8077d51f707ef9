"""What the books are derived from: each booked slot's readings, with the settings and terms then in force."""

from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.store.database import Table
from upmrd.store.packing import expand, squeeze


@dataclass(frozen=True)
class BookedRun:
    """Booked slots in a row that have one length and one set of settings."""

    start: int
    stop: int
    slot_seconds: int
    settings_id: int


class JournalTables(Table):
    def add_settings(self, document: str, since: float) -> None:
        self._database.execute("INSERT INTO settings (since, document) VALUES (?, ?)", since, document)

    def settings_log(self) -> list[tuple[int, float]]:
        """Each id, and when it came into force, in the order in which they were recorded."""
        return self._database.execute("SELECT id, since FROM settings ORDER BY id")

    def settings(self, number: int) -> str:
        return str(self._database.execute("SELECT document FROM settings WHERE id = ?", number)[0][0])

    def book(self, slot: Slots, settings_id: int, terms: bytes) -> None:
        """Terms seldom change from one slot to the next, and are then stored once."""
        execute = self._database.execute
        same = execute("SELECT id FROM terms WHERE id = (SELECT max(id) FROM terms) AND data = ?", terms)
        ((terms_id,),) = same or execute("INSERT INTO terms (data) VALUES (?) RETURNING id", terms)
        values = unix(slot.start), unix(slot.end), settings_id, terms_id
        execute("INSERT INTO bookings VALUES (?, ?, ?, ?)", *values)

    def booked_until(self) -> int | None:
        """None until there has been a first plan."""
        return self._database.value(
            "SELECT coalesce((SELECT stop FROM bookings ORDER BY start DESC LIMIT 1),"
            " (SELECT max(booked_until) FROM checkpoints))"
        )

    def booked_from(self) -> int | None:
        """The first slot that still has its readings."""
        return self._database.value("SELECT min(start) FROM bookings")

    def booked_runs(self, start: float, stop: float) -> list[BookedRun]:
        """Of the booked slots that start in the range."""
        found: list[list[int]] = []
        for first, last, *rules in self._database.execute(
            "SELECT start, stop, stop - start, settings_id FROM bookings WHERE start >= ? AND start < ?"
            " ORDER BY start",
            start,
            stop,
        ):
            if found and found[-1][1:] == [first, *rules]:
                found[-1][1] = last
            else:
                found.append([first, last, *rules])
        return [BookedRun(*one) for one in found]

    def terms(self, slot_start: int) -> bytes:
        statement = "SELECT data FROM bookings JOIN terms ON terms.id = terms_id WHERE start = ?"
        return bytes(self._database.execute(statement, slot_start)[0][0])

    def readings(self, kind: str, slots: Slots, width: int) -> Floats:
        """A row for each slot, NaN where nothing is known."""
        table, first = np.full((slots.count, width), np.nan), unix(slots.start)
        statement = "SELECT start, data FROM readings WHERE kind = ? AND start >= ? AND start < ?"
        for start, data in self._database.execute(statement, kind, first, unix(slots.end)):
            table[(start - first) // (slots.minutes * 60)] = expand(data)
        return table

    def save_readings(self, kind: str, slots: Slots, table: Floats, rows: Mask, known_at: float) -> None:
        chosen = np.flatnonzero(rows).tolist()
        values = [(kind, unix(slots.at(row)), known_at, squeeze(table[row])) for row in chosen]
        self._database.execute_many("INSERT OR REPLACE INTO readings VALUES (?, ?, ?, ?)", values)

    def last_read_until(self, kind: str) -> int | None:
        """The end of the last slot that has such a reading."""
        statement = (
            "SELECT stop FROM readings JOIN bookings USING (start) WHERE kind = ? ORDER BY start DESC LIMIT 1"
        )
        return self._database.value(statement, kind)

    def last_known_at(self, kind: str, start: float, stop: float) -> float | None:
        """When a reading of a slot that starts in the range last came or changed."""
        statement = "SELECT max(known_at) FROM readings WHERE kind = ? AND start >= ? AND start < ?"
        return self._database.value(statement, kind, start, stop)

    def forget_before(self, instant: float) -> None:
        execute = self._database.execute
        if not execute("SELECT 1 FROM bookings WHERE start < ? LIMIT 1", instant):
            return
        with self._database.transaction():
            execute("DELETE FROM bookings WHERE start < ?", instant)
            execute("DELETE FROM readings WHERE start < ?", instant)
            execute("DELETE FROM terms WHERE id < (SELECT terms_id FROM bookings ORDER BY start LIMIT 1)")
