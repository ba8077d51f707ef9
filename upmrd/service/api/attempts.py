"""Limiting guesses at tokens, for each address. It is kept in memory, and starts afresh with the daemon."""

import ipaddress
import math
import threading
import time
from collections import OrderedDict
from dataclasses import dataclass, field

MOST_FAILURES = 10
WINDOW_SECONDS = 600
MOST_ADDRESSES = 10_000


@dataclass
class _Seen:
    """By each token's digest, so that a client that repeats one stale token counts once."""

    failed_at: dict[str, float] = field(default_factory=dict)
    accepted: set[str] = field(default_factory=set)

    def wait_seconds(self) -> int:
        now = time.monotonic()
        self.failed_at = {token: at for token, at in self.failed_at.items() if now - at < WINDOW_SECONDS}
        if len(self.failed_at) < MOST_FAILURES:
            return 0
        return math.ceil(min(self.failed_at.values()) + WINDOW_SECONDS - now)


class Attempts:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._seen: OrderedDict[str, _Seen] = OrderedDict()

    def wait_seconds(self, address: str) -> int:
        """0 unless it has failed too often."""
        with self._lock:
            return self._of(address).wait_seconds()

    def admits(self, address: str, token_digest: str) -> bool:
        """Whether a right token may be told so. One that has worked from there goes on working."""
        with self._lock:
            seen = self._of(address)
            if not seen.wait_seconds():
                seen.accepted.add(token_digest)
            return token_digest in seen.accepted

    def note_failure(self, address: str, token_digest: str) -> int:
        """Gives the wait that already stood, which this does not lengthen."""
        with self._lock:
            seen = self._of(address)
            if not (wait_seconds := seen.wait_seconds()):
                seen.failed_at.setdefault(token_digest, time.monotonic())
            return wait_seconds

    def _of(self, address: str) -> _Seen:
        key = _network(address)
        seen = self._seen[key] = self._seen.pop(key, _Seen())
        if len(self._seen) > MOST_ADDRESSES:
            self._seen.popitem(last=False)
        return seen


def _network(address: str) -> str:
    """One host can have a whole /64."""
    try:
        parsed = ipaddress.IPv6Address(address)
    except ValueError:
        return address[:64]
    return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))
