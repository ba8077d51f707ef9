"""Bearer tokens. Only a digest is kept, so the state file and its backups give none away."""

import hashlib
import secrets
from dataclasses import dataclass

from upmrd.store.database import Database

_COLUMNS = "id, tenant, created_at, revoked_at"


@dataclass(frozen=True)
class Token:
    """`tenant` is None for an operator's token."""

    id: int
    tenant: str | None
    created_at: float
    revoked_at: float | None


def digest(secret: str) -> str:
    """A stored token is 256 random bits, so a slow or salted hash would add nothing."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class TokenTable:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, tenant: str | None, now: float) -> tuple[Token, str]:
        """The record, and the secret, which cannot be had again."""
        secret = f"upmrd_{secrets.token_hex(32)}"
        statement = f"INSERT INTO tokens (tenant, sha256, created_at) VALUES (?, ?, ?) RETURNING {_COLUMNS}"
        return Token(*self._database.execute(statement, tenant, digest(secret), now)[0]), secret

    def find(self, secret: str) -> Token | None:
        """None if it is unknown or revoked."""
        statement = f"SELECT {_COLUMNS} FROM tokens WHERE sha256 = ? AND revoked_at IS NULL"
        rows = self._database.execute(statement, digest(secret))
        return Token(*rows[0]) if rows else None

    def revoke(self, number: int, now: float) -> Token | None:
        statement = (
            f"UPDATE tokens SET revoked_at = coalesce(revoked_at, ?) WHERE id = ? RETURNING {_COLUMNS}"
        )
        rows = self._database.execute(statement, now, number)
        return Token(*rows[0]) if rows else None

    def listed(self) -> list[Token]:
        return [Token(*row) for row in self._database.execute(f"SELECT {_COLUMNS} FROM tokens ORDER BY id")]

    def operator_digests(self) -> list[str]:
        statement = "SELECT sha256 FROM tokens WHERE tenant IS NULL AND revoked_at IS NULL"
        return [row[0] for row in self._database.execute(statement)]

    def tenants_have_had_any(self) -> bool:
        """Revoked ones count: revoking the last must not open the operator's figures to its holder."""
        return bool(self._database.execute("SELECT 1 FROM tokens WHERE tenant IS NOT NULL LIMIT 1"))
