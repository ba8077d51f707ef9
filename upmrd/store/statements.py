"""Tenants' statements. An entry is never changed: a correction is a new one."""

import json
from collections.abc import Sequence

from upmrd.model.times import local_time, seconds_of
from upmrd.records.base import to_json
from upmrd.records.statements import Correction, Settlement
from upmrd.store.database import Table


class StatementTable(Table):
    def add(self, entries: Sequence[Settlement | Correction], now: float) -> None:
        """A tenant's second settlement of a cycle is ignored."""
        self._database.execute_many(
            "INSERT OR IGNORE INTO statements (cycle_start, tenant, kind, created_at, document)"
            " VALUES (?, ?, ?, ?, ?)",
            [
                (seconds_of(one.cycle_start), one.tenant, one.kind, now, to_json(one.content()))
                for one in entries
            ],
        )

    def entries(
        self, timezone: str, cycle_start: int | None = None, tenant: str | None = None
    ) -> list[Settlement | Correction]:
        """By cycle, then in the order in which they were written."""
        # Naming only the columns that are asked about lets SQLite use their index.
        asked = {"cycle_start": cycle_start, "tenant": tenant}
        asked = {column: value for column, value in asked.items() if value is not None}
        where = " AND ".join(f"{column} = ?" for column in asked) or "TRUE"
        # Entries are numbered within a tenant's cycle: gaps in the ids would count the other tenants.
        rows = self._database.execute(
            "SELECT kind, row_number() OVER (PARTITION BY cycle_start, tenant ORDER BY id), created_at,"
            f" document FROM statements WHERE {where} ORDER BY cycle_start, id",
            *asked.values(),
        )
        return [
            (Settlement if kind == "settlement" else Correction)(
                entry=number, created_at=local_time(created_at, timezone), **json.loads(text)
            )
            for kind, number, created_at, text in rows
        ]

    def first_after(self, number: int, timezone: str) -> tuple[int, Settlement | Correction] | None:
        """Of all tenants' entries in the order in which they were written, with its own number."""
        for found, start, tenant, place in self._database.execute(
            "SELECT id, cycle_start, tenant, (SELECT count(*) FROM statements WHERE tenant = own.tenant"
            " AND cycle_start = own.cycle_start AND id < own.id) FROM statements AS own WHERE id > ?"
            " ORDER BY id LIMIT 1",
            number,
        ):
            return found, self.entries(timezone, start, tenant)[place]
        return None

    def count_after(self, number: int) -> int:
        return int(self._database.execute("SELECT count(*) FROM statements WHERE id > ?", number)[0][0])

    def settled_cycle(self, holding: float | None = None) -> int | None:
        """The start of the settled cycle that holds an instant, or else of the last one settled."""
        return self._database.value(
            "SELECT max(cycle_start) FROM books"
            " WHERE closed AND (?1 IS NULL OR (cycle_start <= ?1 AND cycle_end > ?1))",
            holding,
        )
