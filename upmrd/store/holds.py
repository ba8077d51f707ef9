"""The jobs that have been held, paused or seen suspended. Only the dispatcher writes here."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import fields
from operator import attrgetter

from upmrd.model.jobs import Hold, JobKey, JobPause, Suspensions
from upmrd.store.database import Database, PoolTable

_hold_row, _pause_row = (attrgetter(*(one.name for one in fields(kind))) for kind in (Hold, JobPause))
_OF_JOB = "pool = ? AND job_id = ? AND submitted_at = ?"


class HoldTable(PoolTable):
    def save(self, holds: Iterable[Hold]) -> None:
        statement = "INSERT OR REPLACE INTO holds VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
        self._database.execute_many(statement, [(self._pool, *_hold_row(hold)) for hold in holds])

    def remove(self, holds: Iterable[Hold]) -> None:
        statement = f"DELETE FROM holds WHERE {_OF_JOB}"
        self._database.execute_many(statement, [(self._pool, *hold.key) for hold in holds])

    def since(self, instant: float) -> list[Hold]:
        """Those that are open, or were released after then. The first to fall due come first."""
        statement = (
            "SELECT * FROM holds WHERE (released_at IS NULL OR released_at > ?) AND +pool = ?"
            " ORDER BY due_at, job_id"
        )
        return [Hold(*row[1:]) for row in self._database.execute(statement, instant, self._pool)]

    def of_job(self, key: JobKey) -> Hold | None:
        rows = self._database.execute(f"SELECT * FROM holds WHERE {_OF_JOB}", self._pool, *key)
        return Hold(*rows[0][1:]) if rows else None

    def count(self) -> int:
        """Of those that are open."""
        statement = "SELECT count(*) FROM holds WHERE released_at IS NULL AND +pool = ?"
        return int(self._database.execute(statement, self._pool)[0][0])


class PauseTable(PoolTable):
    def save(self, pauses: Iterable[JobPause]) -> None:
        statement = "INSERT OR REPLACE INTO pauses VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
        self._database.execute_many(statement, [(self._pool, *_pause_row(one)) for one in pauses])

    def remove(self, pauses: Iterable[JobPause]) -> None:
        statement = f"DELETE FROM pauses WHERE {_OF_JOB} AND paused_at = ?"
        self._database.execute_many(statement, [(self._pool, *one.key, one.paused_at) for one in pauses])

    def renew(self, lease_until: float) -> None:
        """Those that are open."""
        statement = "UPDATE pauses SET lease_until = ? WHERE resumed_at IS NULL AND +pool = ?"
        self._database.execute(statement, lease_until, self._pool)

    def since(self, instant: float) -> list[JobPause]:
        """Those that are open, or ended after then, oldest first."""
        statement = (
            "SELECT * FROM pauses WHERE (resumed_at IS NULL OR resumed_at > ?) AND +pool = ?"
            " ORDER BY paused_at, job_id"
        )
        return [JobPause(*row[1:]) for row in self._database.execute(statement, instant, self._pool)]

    def of_job(self, key: JobKey) -> list[JobPause]:
        statement = f"SELECT * FROM pauses WHERE {_OF_JOB} ORDER BY paused_at"
        return [JobPause(*row[1:]) for row in self._database.execute(statement, self._pool, *key)]


def forget_jobs_before(database: Database, instant: float) -> None:
    """Of every pool, even one that has been removed."""
    database.execute("DELETE FROM holds WHERE released_at < ?", instant)
    database.execute("DELETE FROM pauses WHERE resumed_at < ?", instant)
    database.execute("DELETE FROM suspensions WHERE until < ?", instant)


class SuspensionTable(PoolTable):
    def note(self, suspended: Collection[JobKey], now: float) -> None:
        """These are suspended now, and no others."""
        is_open = "until IS NULL AND pool = ?"
        statement = f"SELECT job_id, submitted_at FROM suspensions WHERE {is_open}"
        before = set(self._database.execute(statement, self._pool))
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
