"""Tenants' statements. An entry is never changed: a correction is a new one."""

import json
from typing import Any, Literal

from upmrd.store.database import Database, to_json

Document = dict[str, Any]


class StatementTable:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(
        self, cycle_start: int, kind: Literal["settlement", "correction"], now: float, entries: list[Document]
    ) -> None:
        """A tenant's second settlement of a cycle is ignored."""
        self._database.execute_many(
            "INSERT OR IGNORE INTO statements (cycle_start, tenant, kind, created_at, document)"
            " VALUES (?, ?, ?, ?, ?)",
            [(cycle_start, entry["tenant"], kind, now, to_json(entry)) for entry in entries],
        )

    def entries(self, cycle_start: int | None = None, tenant: str | None = None) -> list[Document]:
        """By cycle, then in the order in which they were written."""
        # Naming only the columns that are asked about lets SQLite use their index.
        asked = {"cycle_start": cycle_start, "tenant": tenant}
        asked = {column: value for column, value in asked.items() if value is not None}
        where = " AND ".join(f"{column} = ?" for column in asked) or "TRUE"
        rows = self._database.execute(
            f"SELECT id, kind, created_at, document FROM statements WHERE {where} ORDER BY cycle_start, id",
            *asked.values(),
        )
        return [
            {"id": number, "kind": kind, "created_at": created_at} | json.loads(document)
            for number, kind, created_at, document in rows
        ]

    def settled_cycle(self, holding: float | None = None) -> int | None:
        """The start of the settled cycle that holds an instant, or else of the last one settled."""
        rows = self._database.execute(
            "SELECT max(cycle_start) FROM books"
            " WHERE closed AND (?1 IS NULL OR (cycle_start <= ?1 AND cycle_end > ?1))",
            holding,
        )
        start: int | None = rows[0][0]
        return start
