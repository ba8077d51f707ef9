"""The jobs that have been held, and those seen suspended. Only the dispatcher writes here."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import astuple

from upmrd.model.jobs import Hold, JobKey, Suspensions
from upmrd.store.database import Database, PoolTable


class HoldTable(PoolTable):
    def save(self, holds: Iterable[Hold]) -> None:
        statement = "INSERT OR REPLACE INTO holds VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
        self._database.execute_many(statement, [(self._pool, *astuple(hold)) for hold in holds])

    def remove(self, holds: Iterable[Hold]) -> None:
        statement = "DELETE FROM holds WHERE pool = ? AND job_id = ? AND submitted_at = ?"
        self._database.execute_many(statement, [(self._pool, *hold.key) for hold in holds])

    def since(self, instant: float) -> list[Hold]:
        """Those that are open, or were released after then. The first to fall due come first."""
        statement = (
            "SELECT * FROM holds WHERE (released_at IS NULL OR released_at > ?) AND +pool = ?"
            " ORDER BY due_at, job_id"
        )
        return [Hold(*row[1:]) for row in self._database.execute(statement, instant, self._pool)]

    def count(self) -> int:
        """Of those that are open."""
        statement = "SELECT count(*) FROM holds WHERE released_at IS NULL AND +pool = ?"
        return int(self._database.execute(statement, self._pool)[0][0])


def forget_jobs_before(database: Database, instant: float) -> None:
    """Of every pool, even one that has been removed."""
    database.execute("DELETE FROM holds WHERE released_at < ?", instant)
    database.execute("DELETE FROM suspensions WHERE until < ?", instant)


class SuspensionTable(PoolTable):
    def note(self, suspended: Collection[JobKey], now: float) -> None:
        """These are suspended now, and no others."""
        is_open = "until IS NULL AND pool = ?"
        before = set(
            self._database.execute(
                f"SELECT job_id, submitted_at FROM suspensions WHERE {is_open}", self._pool
            )
        )
        self._database.execute_many(
            "INSERT INTO suspensions VALUES (?, ?, ?, NULL, ?)",
            [(*key, now, self._pool) for key in suspended if key not in before],
        )
        self._database.execute_many(
            f"UPDATE suspensions SET until = ? WHERE {is_open} AND job_id = ? AND submitted_at = ?",
            [(now, self._pool, *key) for key in before.difference(suspended)],
        )

    def since(self, instant: float) -> Suspensions:
        statement = "SELECT * FROM suspensions WHERE (until IS NULL OR until > ?) AND pool = ? ORDER BY since"
        found = defaultdict(list)
        for job_id, submitted_at, since, until, _ in self._database.execute(statement, instant, self._pool):
            found[job_id, submitted_at].append((since, math.inf if until is None else until))
        return dict(found)
