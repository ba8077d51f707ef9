"""Sign-in cookies: an expiry, signed with a key. They hold no token.

The operator's key is the digest of the token that was shown, so the cookie outlives a restart and ends with
that token. A tenant's cookie can write, so its key is in no file or backup, and ends with the process.
Times are the wall clock's, like the browser's, even where the daemon's clock is simulated.
"""

import hmac
import re
import secrets
import time
from collections import Counter
from collections.abc import Container, Iterable

from upmrd.store.store import Store

COOKIE, TENANT_COOKIE = "upmrd_sign_in", "upmrd_tenant"
LIFE_SECONDS = 7 * 86_400
_PROCESS_KEY = secrets.token_hex(32)
_sign_outs = Counter[int]()
_COOKIE = re.compile(r"(?P<body>(?P<expires_at>[0-9]{1,12})\.[0-9a-f]{16})\.[0-9a-f]{64}")


def issue(key: str) -> str:
    return _signed(f"{int(time.time()) + LIFE_SECONDS}.{secrets.token_hex(8)}", key)


def is_valid(cookie: str, keys: Iterable[str], signed_out: Container[str] = ()) -> bool:
    found = _COOKIE.fullmatch(cookie)
    if not found or int(found["expires_at"]) <= time.time() or found["body"] in signed_out:
        return False
    return any(hmac.compare_digest(cookie, _signed(found["body"], one)) for one in keys)


def revoke(cookie: str, store: Store) -> None:
    """Of a valid cookie, so that no copy of it works either."""
    if found := _COOKIE.fullmatch(cookie):
        with store.transaction():
            live = {body: end for body, end in store.notes.signed_out.read().items() if end > time.time()}
            store.notes.signed_out.save(live | {found["body"]: int(found["expires_at"])})


def issue_for_tenant(token_id: int) -> str:
    return f"{token_id}-{issue(_tenant_key(token_id))}"


def tenant_token_id(cookie: str) -> int | None:
    token_id, _, signed = cookie.partition("-")
    is_number = re.fullmatch(r"[0-9]{1,18}", token_id)
    return int(token_id) if is_number and is_valid(signed, [_tenant_key(int(token_id))]) else None


def revoke_for_tenant(token_id: int) -> None:
    """All of that token's cookies. A list of them would be a tenant's to grow."""
    _sign_outs[token_id] += 1


def _tenant_key(token_id: int) -> str:
    return f"{_PROCESS_KEY} {token_id} {_sign_outs[token_id]}"


def form_key(token_id: int) -> str:
    """A hidden field of the tenant's forms. Another site can make a browser post, but cannot read this."""
    return hmac.new(_PROCESS_KEY.encode(), f"form {token_id}".encode(), "sha256").hexdigest()


def _signed(body: str, key: str) -> str:
    return f"{body}.{hmac.new(key.encode(), f'sign-in {body}'.encode(), 'sha256').hexdigest()}"
