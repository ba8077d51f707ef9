"""Sign-in cookies: an expiry, signed with a key. They hold no token and need no storage.

The operator's key is the digest of the token that was shown, so the cookie outlives a restart and ends with
that token. A tenant's cookie can write, so its key is in no file or backup, and ends with the process.
Times are the wall clock's, like the browser's, even where the daemon's clock is simulated.
"""

import hmac
import re
import secrets
import time
from collections.abc import Iterable

COOKIE, TENANT_COOKIE = "upmrd_sign_in", "upmrd_tenant"
LIFE_SECONDS = 7 * 86_400
_PROCESS_KEY = secrets.token_hex(32)


def issue(key: str) -> str:
    return _signed(int(time.time()) + LIFE_SECONDS, key)


def is_valid(cookie: str, keys: Iterable[str]) -> bool:
    found = re.fullmatch(r"([0-9]{1,12})\.[0-9a-f]{64}", cookie)
    if not found or int(found[1]) <= time.time():
        return False
    return any(hmac.compare_digest(cookie, _signed(int(found[1]), one)) for one in keys)


def issue_for_tenant(token_id: int) -> str:
    return f"{token_id}-{issue(f'{_PROCESS_KEY} {token_id}')}"


def tenant_token_id(cookie: str) -> int | None:
    token_id, _, signed = cookie.partition("-")
    return int(token_id) if is_valid(signed, [f"{_PROCESS_KEY} {token_id}"]) else None


def form_key(token_id: int) -> str:
    """A hidden field of the tenant's forms. Another site can make a browser post, but cannot read this."""
    return hmac.new(_PROCESS_KEY.encode(), f"form {token_id}".encode(), "sha256").hexdigest()


def _signed(expires_at: int, key: str) -> str:
    signature = hmac.new(key.encode(), f"sign-in {expires_at}".encode(), "sha256")
    return f"{expires_at}.{signature.hexdigest()}"
