"""The Leases by which the daemon and the releaser each know that the other is at work."""

import math
import time
from datetime import UTC, datetime

from upmrd_kubernetes.api import LEASES, Api, ApiError
from upmrd_kubernetes.objects import Lease

HOLDS, PAUSES, RELEASER = "upmrd-holds", "upmrd-pauses", "upmrd-releaser"


class Leases:
    def __init__(self, api: Api) -> None:
        self._api, self._back_at = api, -math.inf

    def renew(self, name: str, seconds: float) -> None:
        now = datetime.now(UTC).isoformat(timespec="microseconds")
        spec = (
            {"renewTime": now, "leaseDurationSeconds": int(seconds)} if seconds >= 1 else {"renewTime": None}
        )
        self._api.patch(LEASES.path(self._api.namespace, name), {"spec": spec})

    def is_live(self, name: str) -> bool:
        """Nobody could renew during an outage, so after one it counts from the first answer."""
        try:
            spec = self._api.get(LEASES.path(self._api.namespace, name), Lease).spec
        except ApiError as error:
            if error.status == 404:
                return False
            self._back_at = math.inf
            raise
        now = time.time()
        self._back_at = min(self._back_at, now)
        if spec.renew_time is None:
            return False
        # A time far ahead comes from a wrong clock, and must not hold Jobs for that long.
        return abs(now - max(spec.renew_time.timestamp(), self._back_at)) < spec.lease_duration_seconds
