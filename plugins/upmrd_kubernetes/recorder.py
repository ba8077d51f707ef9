"""Keeping the ledger in the process that dispatches, and reading it in any other."""

import threading
import time
from collections.abc import Callable

from upmrd.plugin import SourceError
from upmrd_kubernetes.api import Api, ApiError
from upmrd_kubernetes.cluster import Cluster
from upmrd_kubernetes.ledger import KEPT_SECONDS, Ledger
from upmrd_kubernetes.watch import RETRY_SECONDS

_SAVE_SECONDS = 0.5
_CATCH_UP_SECONDS = 5
_USABLE_SECONDS = 600
"""In an outage of the API server nothing starts or stops at its word, so the ledger serves for a while."""


class Recorder:
    def __init__(self, api: Api, cluster: Cluster, ledger: Ledger, clock: Callable[[], float]) -> None:
        self.cluster, self._ledger, self._clock = cluster, ledger, clock
        self._watches, self._stop, self._failure = cluster.watches(api), threading.Event(), ""
        self._thread = threading.Thread(target=self._run, name="kubernetes ledger", daemon=True)
        self._thread.start()

    def require_current(self) -> None:
        """Nothing may be decided on a view that is out of date, or that would be forgotten."""
        give_up_at = time.monotonic() + _CATCH_UP_SECONDS
        while trouble := self._trouble() or self._failure:
            if time.monotonic() > give_up_at:
                raise SourceError(trouble)
            time.sleep(0.05)

    def stop(self) -> None:
        self._stop.set()
        self._thread.join()
        self._ledger.close()

    def _trouble(self) -> str:
        return next((one.trouble for one in self._watches if one.trouble), "")

    def _run(self) -> None:
        for watch in self._watches:
            threading.Thread(target=watch.follow, args=[self._stop], daemon=True).start()
            while watch.trouble and not self._stop.wait(RETRY_SECONDS / 10):
                pass
        while not self._stop.is_set():
            try:
                self._save()
                self._failure = ""
            except Exception as error:  # It must be told, and tried again.
                self._failure = str(error) if isinstance(error, SourceError) else repr(error)
            self._stop.wait(_SAVE_SECONDS)

    def _save(self) -> None:
        with (cluster := self.cluster).changed:
            notes = cluster.notes
            if not self._trouble():
                cluster.review()
                notes.heard_at, notes.saved_at = self._clock(), time.time()
            notes.began_at = max(notes.began_at, notes.heard_at - KEPT_SECONDS)
            notes.versions = {one.resource.plural: one.version for one in self._watches}
            records, ended = cluster.unsaved()
            self._ledger.save(notes, records, ended)
            cluster.saved(records)


def await_recorder(ledger: Ledger) -> bool:
    """Whether one has brought the ledger up to this moment."""
    asked_at = time.time()
    while (notes := ledger.notes()) and abs(time.time() - notes.saved_at) < 4 * _SAVE_SECONDS:
        if notes.saved_at >= asked_at:
            return True
        time.sleep(_SAVE_SECONDS / 5)
    return False


def catch_up(api: Api, cluster: Cluster, warn: Callable[[str], None]) -> None:
    """In memory alone, for when nothing is recording."""
    try:
        for watch in cluster.watches(api):
            watch.catch_up()
        cluster.review()
    except ApiError as error:
        if error.status in (401, 403) or time.time() - cluster.notes.saved_at > _USABLE_SECONDS:
            raise
        warn(f"{error}, so the cluster is taken to be as it was last seen")
