"""Following one kind of object, across dropped connections and restarts."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic

from upmrd_kubernetes.api import Api, ApiError, Listed, Resource

RETRY_SECONDS = 0.25
"""Short, as what finishes in an outage may be deleted a second or two after it."""
_WATCH_SECONDS, _CATCH_UP_SECONDS = 45, 1


@dataclass
class Watch(Generic[Listed]):
    """`see` is told of each object and whether it was deleted. `keep` is told the uids that exist."""

    api: Api
    resource: Resource
    kind: type[Listed]
    see: Callable[[Listed, bool], None]
    keep: Callable[[set[str]], None]
    version: str = ""
    labels: str = ""
    trouble: str = "the first list is not complete"
    """Empty while it is up to date."""

    def catch_up(self) -> None:
        """The server may still have the changes that were missed, and only they tell of what was deleted."""
        if self.version:
            with suppress(ApiError):
                self._read(_CATCH_UP_SECONDS)
        present, listed_at = set[str](), ""
        for version, objects in self.api.pages(self.resource, self.kind, self.labels):
            listed_at = version
            for one in objects:
                present.add(one.metadata.uid)
                self.see(one, False)
        self.keep(present)
        self.version, self.trouble = listed_at, ""

    def follow(self, stop: threading.Event) -> None:
        pause_seconds = RETRY_SECONDS
        while not stop.is_set():
            try:
                if self.trouble:
                    self.catch_up()
                self._read(_WATCH_SECONDS)
                pause_seconds = RETRY_SECONDS
            except Exception as error:  # A thread that died would leave its view stale, and look well.
                self.trouble = str(error) if isinstance(error, ApiError) else repr(error)
                # A server that is down is not burdened by being asked, but one that refuses is.
                is_down = isinstance(error, ApiError) and not error.status
                pause_seconds = RETRY_SECONDS if is_down else min(1.5 * pause_seconds, 10)
                stop.wait(pause_seconds)

    def _read(self, seconds: int) -> None:
        for change, one in self.api.events(self.resource, self.kind, self.labels, self.version, seconds):
            if change != "BOOKMARK":
                self.see(one, change == "DELETED")
            self.version = one.metadata.resource_version
