"""What is kept for each slot: its decisions, and its rows of the schedule."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.site import DEFAULT_POOL
from upmrd.model.slots import Slots
from upmrd.model.times import seconds_of, unix
from upmrd.records.base import to_json
from upmrd.records.decision import Decision
from upmrd.records.schedule import RowKind, ScheduleRow
from upmrd.store.database import Table

LONGEST_SLOT_SECONDS = 3600


@dataclass(frozen=True, eq=False)
class Operation:
    """How a pool and the battery ran in each slot from `first` on, under upmrd. NaN where not booked."""

    first: int
    served_requests: Floats
    machines: Floats
    battery_kwh: Floats


class SlotTables(Table):
    def save_rows(self, rows: Iterable[ScheduleRow]) -> None:
        values = [(row.kind, seconds_of(row.start), to_json(row.stored())) for row in rows]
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

    def operation(self, pool: str, slots: Slots, booked_until: int) -> Operation:
        """Only a few figures of each row are parsed, as this is asked for weeks of them in every slot."""
        in_pools = f"'$.pools.\"{pool}\".{{0}}'"
        own = f"CASE WHEN json_type(document, '$.pools') IS NULL THEN '$.{{0}}' ELSE {in_pools} END"
        own = own if pool == DEFAULT_POOL else in_pools
        keys = [*map(own.format, ("served_requests", "machines")), "'$.battery_kwh'"]
        keys += [own.format("arrived_requests"), "'$.unfollowed'"]
        figures = ", ".join(f"json_extract(document, {path})" for path in keys)
        statement = f"SELECT start, {figures} FROM slots WHERE kind = 'actual' AND start >= ? AND start < ?"
        found = self._database.execute(f"{statement} ORDER BY start", unix(slots.start), unix(slots.end))
        rows, seconds = np.array(found, dtype=float).reshape(-1, 1 + len(keys)), slots.minutes * 60
        _, served, machines, battery_kwh, arrived, unfollowed = rows.T
        # A move that was not made must not be learnt as other load.
        ignored = unfollowed == 1
        served[ignored], machines[ignored], battery_kwh[ignored] = arrived[ignored], 0, 0
        places = ((np.append(rows[:, 0], booked_until) - unix(slots.start)) // seconds).astype(int)
        table = np.full((3, slots.count), np.nan)
        # Rows from before a change of the slots' length are left out.
        fits = np.diff(rows[:, 0], append=min(booked_until, unix(slots.end))) == seconds
        table[:, places[:-1][fits]] = rows[fits, 1:4].T
        first = int(np.clip(places[0], 0, slots.count))
        return Operation(first, *table[:, first:])

    def power(self, start: float, stop: float) -> Floats:
        """A row for each booked slot: its start and stop, its kW and the baseline's, and 1 if estimated."""
        keys = "power_kw", "baseline_power_kw", "estimated"
        figures = ", ".join(f"json_extract(document, '$.{key}')" for key in keys)
        found = self._database.execute(
            f"SELECT start, stop, {figures} FROM slots JOIN bookings USING (start)"
            " WHERE kind = 'actual' AND start >= ? AND start < ? ORDER BY start",
            start,
            stop,
        )
        return np.array(found, dtype=float).reshape(-1, 5)

    def save_decision(self, decision: Decision, now: float) -> None:
        """One that it replaces is kept, as the site ran on that until `now`."""
        execute, (start, stop) = self._database.execute, decision.bounds
        document = to_json(decision.for_the_site())
        with self._database.transaction():
            execute(
                "INSERT INTO replaced_decisions SELECT start, ?, document FROM decisions WHERE start = ?",
                now,
                start,
            )
            execute("INSERT OR REPLACE INTO decisions VALUES (?, ?, ?)", start, stop, document)

    def decision_at(self, instant: float) -> Decision | None:
        return self._last_decision(instant, valid_after=instant)

    def decision_before(self, instant: float) -> Decision | None:
        """The latest decision to have started by then, even if it has run out."""
        return self._last_decision(instant, valid_after=-math.inf)

    def decisions_in(self, start: int) -> list[tuple[float, Decision]]:
        """Each decision that stood for part of a slot, with its share of the slot."""
        if (last := self.decision_at(start)) is None:
            return []
        statement = "SELECT replaced_at, document FROM replaced_decisions WHERE start = ? ORDER BY rowid"
        rows = self._database.execute(statement, start)
        earlier = [(at, Decision(**json.loads(text))) for at, text in rows]
        stop, since, shares = last.bounds[1], float(start), []
        for until, decision in (*earlier, (stop, last)):
            if (until := min(until, stop)) > since:
                shares.append(((until - since) / (stop - start), decision))
                since = until
        return shares

    def forget_before(self, instant: float) -> None:
        """What happened during an event stays, as the proof of whether its cap was met."""
        self._database.execute("DELETE FROM slots WHERE kind = 'plan' AND start < ?", instant)
        self._database.execute(
            "DELETE FROM slots WHERE kind = 'actual' AND start < ?1"
            " AND NOT EXISTS"
            " (SELECT 1 FROM events WHERE slots.start > events.start - ?2 AND slots.start < stop)",
            instant,
            LONGEST_SLOT_SECONDS,
        )
        self._database.execute("DELETE FROM decisions WHERE start < ?", instant)
        self._database.execute("DELETE FROM replaced_decisions WHERE start < ?", instant)

    def _last_decision(self, instant: float, valid_after: float) -> Decision | None:
        rows = self._database.execute(
            "SELECT stop, document FROM decisions WHERE start <= ? ORDER BY start DESC LIMIT 1", instant
        )
        return Decision(**json.loads(rows[0][1])) if rows and rows[0][0] > valid_after else None
