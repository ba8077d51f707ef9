"""The jobs that have been held. Only the dispatcher writes here."""

from collections.abc import Iterable
from dataclasses import astuple

from upmrd.model.jobs import Hold
from upmrd.store.database import Database


class HoldTable:
    def __init__(self, database: Database) -> None:
        self._database = database

    def save(self, holds: Iterable[Hold]) -> None:
        statement = "INSERT OR REPLACE INTO holds VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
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
