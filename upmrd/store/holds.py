"""The jobs that have been held, and those seen suspended. Only the dispatcher writes here."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import astuple

from upmrd.model.jobs import Hold, JobKey, Suspensions
from upmrd.store.database import Table


class HoldTable(Table):
    def save(self, holds: Iterable[Hold]) -> None:
        statement = "INSERT OR REPLACE INTO holds VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
        self._database.execute_many(statement, list(map(astuple, holds)))

    def remove(self, holds: Iterable[Hold]) -> None:
        statement = "DELETE FROM holds WHERE job_id = ? AND submitted_at = ?"
        self._database.execute_many(statement, [hold.key for hold in holds])

    def since(self, instant: float) -> list[Hold]:
        """Those that are open, or were released after then. The first to fall due come first."""
        statement = "SELECT * FROM holds WHERE released_at IS NULL OR released_at > ? ORDER BY due_at, job_id"
        return [Hold(*row) for row in self._database.execute(statement, instant)]

    def count(self) -> int:
        """Of those that are open."""
        return int(self._database.execute("SELECT count(*) FROM holds WHERE released_at IS NULL")[0][0])

    def forget_before(self, instant: float) -> None:
        self._database.execute("DELETE FROM holds WHERE released_at < ?", instant)


class SuspensionTable(Table):
    def note(self, suspended: Collection[JobKey], now: float) -> None:
        """These are suspended now, and no others."""
        before = set(
            self._database.execute("SELECT job_id, submitted_at FROM suspensions WHERE until IS NULL")
        )
        self._database.execute_many(
            "INSERT INTO suspensions VALUES (?, ?, ?, NULL)",
            [(*key, now) for key in suspended if key not in before],
        )
        self._database.execute_many(
            "UPDATE suspensions SET until = ? WHERE until IS NULL AND job_id = ? AND submitted_at = ?",
            [(now, *key) for key in before.difference(suspended)],
        )

    def since(self, instant: float) -> Suspensions:
        statement = "SELECT * FROM suspensions WHERE until IS NULL OR until > ? ORDER BY since"
        found = defaultdict(list)
        for job_id, submitted_at, since, until in self._database.execute(statement, instant):
            found[job_id, submitted_at].append((since, math.inf if until is None else until))
        return dict(found)

    def forget_before(self, instant: float) -> None:
        self._database.execute("DELETE FROM suspensions WHERE until < ?", instant)
