"""Bearer tokens. Only a digest is kept, so the state file and its backups give none away."""

import hashlib
import secrets

from upmrd.model.times import local_time
from upmrd.records.listings import Token
from upmrd.store.database import Table

_COLUMNS = "id, tenant, read_only, created_at, revoked_at"


def digest(secret: str) -> str:
    """A stored token is 256 random bits, so a slow or salted hash would add nothing."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class TokenTable(Table):
    def create(
        self, tenant: str | None, now: float, timezone: str = "UTC", *, read_only: bool = False
    ) -> tuple[Token, str]:
        """The record, and the secret, which cannot be had again."""
        secret = f"upmrd_{secrets.token_hex(32)}"
        insert = "INSERT INTO tokens (tenant, read_only, sha256, created_at) VALUES (?, ?, ?, ?)"
        values = (tenant, read_only, digest(secret), now)
        return self._tokens(timezone, f"{insert} RETURNING {_COLUMNS}", *values)[0], secret

    def find(self, secret: str) -> Token | None:
        """None if it is unknown or revoked."""
        statement = f"SELECT {_COLUMNS} FROM tokens WHERE sha256 = ? AND revoked_at IS NULL"
        return next(iter(self._tokens("UTC", statement, digest(secret))), None)

    def numbered(self, number: int) -> Token | None:
        """Likewise."""
        statement = f"SELECT {_COLUMNS} FROM tokens WHERE id = ? AND revoked_at IS NULL"
        return next(iter(self._tokens("UTC", statement, number)), None)

    def revoke(self, number: int, now: float, timezone: str = "UTC") -> Token | None:
        update = f"UPDATE tokens SET revoked_at = coalesce(revoked_at, ?) WHERE id = ? RETURNING {_COLUMNS}"
        return next(iter(self._tokens(timezone, update, now, number)), None)

    def listed(self, timezone: str) -> list[Token]:
        return self._tokens(timezone, f"SELECT {_COLUMNS} FROM tokens ORDER BY id")

    def operator_digests(self, *, read_only_too: bool = False) -> list[str]:
        statement = "SELECT sha256 FROM tokens WHERE tenant IS NULL AND revoked_at IS NULL AND read_only <= ?"
        return [row[0] for row in self._database.execute(statement, read_only_too)]

    def tenants_have_had_any(self) -> bool:
        """Revoked ones count: revoking the last must not open the operator's figures to its holder."""
        return bool(self._database.execute("SELECT 1 FROM tokens WHERE tenant IS NOT NULL LIMIT 1"))

    def _tokens(self, timezone: str, statement: str, *values: object) -> list[Token]:
        rows = self._database.execute(statement, *values)
        return [
            Token(
                id=number,
                role="tenant" if tenant is not None else "reader" if read_only else "operator",
                tenant=tenant,
                created_at=local_time(created_at, timezone),
                revoked_at=None if revoked_at is None else local_time(revoked_at, timezone),
            )
            for number, tenant, read_only, created_at, revoked_at in rows
        ]
