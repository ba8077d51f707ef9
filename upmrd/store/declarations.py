"""Tenants' declared deadlines. Each is kept with its time, and stands until the next."""

import math
from dataclasses import astuple, dataclass
from typing import Any

from upmrd.records.participation import Declarer
from upmrd.store.database import PoolTable

_COLUMNS = "tenant, deadline_hours, declared_at, declared_by, pause"


@dataclass(frozen=True)
class Declaration:
    """A `deadline_hours` of None withdraws the one before. Without `pause`, `tenants.pause_loss` says."""

    tenant: str
    deadline_hours: float | None
    declared_at: float
    declared_by: Declarer
    pause: bool | None = None


class DeclarationTable(PoolTable):
    def add(self, *declarations: Declaration) -> None:
        statement = f"INSERT INTO declarations ({_COLUMNS}, pool) VALUES (?, ?, ?, ?, ?, ?)"
        self._database.execute_many(statement, [(*astuple(one), self._pool) for one in declarations])

    def latest(self, until: float = math.inf, by: Declarer | None = None) -> dict[str, Declaration]:
        """Each tenant's last declaration made by then."""
        rows = self._database.execute(
            f"SELECT {_COLUMNS}, max(id) FROM declarations"
            " WHERE declared_at <= ?1 AND (?2 IS NULL OR declared_by = ?2) AND pool = ?3 GROUP BY tenant",
            until,
            by,
            self._pool,
        )
        return {row[0]: _declaration(row) for row in rows}

    def withdrawals(self, since: float) -> dict[str, int]:
        """How often each tenant has gone to no deadline since then."""
        rows = self._database.execute(
            "SELECT tenant, count(*) FROM declarations"
            " WHERE declared_at >= ? AND ifnull(deadline_hours, 0) = 0 AND pool = ? GROUP BY tenant",
            since,
            self._pool,
        )
        return dict(rows)

    def history(self, tenant: str) -> list[Declaration]:
        statement = f"SELECT {_COLUMNS} FROM declarations WHERE tenant = ? AND pool = ? ORDER BY id"
        return [_declaration(row) for row in self._database.execute(statement, tenant, self._pool)]


def _declaration(row: tuple[Any, ...]) -> Declaration:
    tenant, hours, declared_at, by, pause = row[:5]
    return Declaration(tenant, hours, declared_at, by, None if pause is None else bool(pause))
