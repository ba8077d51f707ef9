"""Sign-in cookies: an expiry, signed with a key. They hold no token, and only those that sign out are stored.

The operator's key is the digest of the token that was shown, so the cookie outlives a restart and ends with
that token. A tenant's cookie can write, so its key is in no file or backup, and ends with the process.
Times are the wall clock's, like the browser's, even where the daemon's clock is simulated.
"""

import hmac
import re
import secrets
import time
from collections.abc import Iterable

from upmrd.store.notes import Notes
from upmrd.store.store import Store

COOKIE, TENANT_COOKIE = "upmrd_sign_in", "upmrd_tenant"
LIFE_SECONDS = 7 * 86_400
_PROCESS_KEY = secrets.token_hex(32)
_COOKIE = re.compile(r"(?P<body>(?P<expires_at>[0-9]{1,12})\.[0-9a-f]{16})\.[0-9a-f]{64}")


def issue(key: str) -> str:
    return _signed(f"{int(time.time()) + LIFE_SECONDS}.{secrets.token_hex(8)}", key)


def is_valid(cookie: str, keys: Iterable[str], notes: Notes) -> bool:
    found = _COOKIE.fullmatch(cookie)
    if not found or int(found["expires_at"]) <= time.time() or found["body"] in notes.signed_out.read():
        return False
    return any(hmac.compare_digest(cookie, _signed(found["body"], one)) for one in keys)


def revoke(cookie: str, store: Store) -> None:
    """Of a valid cookie, so that no copy of it works either."""
    if found := _COOKIE.search(cookie):
        with store.transaction():
            live = {body: end for body, end in store.notes.signed_out.read().items() if end > time.time()}
            store.notes.signed_out.save(live | {found["body"]: int(found["expires_at"])})


def issue_for_tenant(token_id: int) -> str:
    return f"{token_id}-{issue(f'{_PROCESS_KEY} {token_id}')}"


def tenant_token_id(cookie: str, notes: Notes) -> int | None:
    token_id, _, signed = cookie.partition("-")
    return int(token_id) if is_valid(signed, [f"{_PROCESS_KEY} {token_id}"], notes) else None


def form_key(token_id: int) -> str:
    """A hidden field of the tenant's forms. Another site can make a browser post, but cannot read this."""
    return hmac.new(_PROCESS_KEY.encode(), f"form {token_id}".encode(), "sha256").hexdigest()


def _signed(body: str, key: str) -> str:
    return f"{body}.{hmac.new(key.encode(), f'sign-in {body}'.encode(), 'sha256').hexdigest()}"
