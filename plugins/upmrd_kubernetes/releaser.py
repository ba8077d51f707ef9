"""Frees each Job that upmrd suspended, once its time has passed or the daemon's Lease has lapsed."""

import argparse
import logging
import math
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from upmrd_kubernetes import marks
from upmrd_kubernetes.api import JOBS, Api, ApiError
from upmrd_kubernetes.leases import HOLDS, PAUSES, RELEASER, Leases
from upmrd_kubernetes.objects import Object
from upmrd_kubernetes.watch import Watch

_LOOK_SECONDS, _RENEW_SECONDS, _LEASE_SECONDS = 1, 5, 120
# The Leases are read again after so many, in case the daemon has come back.
_MOST_AT_ONCE, _THREADS = 1000, 8
_LAST_ATTEMPTS = 5
log = logging.getLogger("upmrd-releaser")


class _Marked(NamedTuple):
    release_by: float
    path: str
    uid: str
    version: str
    lease: str


class Releaser:
    def __init__(self, api: Api) -> None:
        self._api, self._leases = api, Leases(api)
        self._marked: dict[str, _Marked] = {}
        self._watch = Watch(api, JOBS, Object, self._see, self._keep, labels=marks.STATE)
        self._renew_at = -math.inf

    def run(self, stop: threading.Event) -> None:
        threading.Thread(target=self._watch.follow, args=[stop], daemon=True).start()
        trouble, freed = "", 0
        while not stop.wait(0 if freed == _MOST_AT_ONCE else _LOOK_SECONDS):
            # The daemon renews a Lease before it suspends a Job, so they are read in the other order.
            marked, lapsed = sorted(self._marked.copy().values()), set[str]()
            try:
                lapsed = {name for name in (HOLDS, PAUSES) if not self._leases.is_live(name)}
                self._renew()
                trouble = ""
            except ApiError as error:
                if str(error) != trouble:
                    log.error("%s", trouble := str(error))
            now = time.time()
            due = [one for one in marked if one.release_by <= now or one.lease in lapsed]
            freed = self._free(due[:_MOST_AT_ONCE])

    def free_all(self) -> None:
        """Until a new list has none, as the webhook may still have been at work."""
        for _ in range(_LAST_ATTEMPTS):
            self._watch.version = ""
            self._watch.catch_up()
            if not self._marked:
                return
            self._free([one._replace(version="") for one in self._marked.values()])
        raise ApiError("some Jobs are still suspended; is the daemon still running?")

    def _renew(self) -> None:
        """Only if it could do its work, as the daemon holds Jobs on the strength of this."""
        if time.monotonic() < self._renew_at:
            return
        if self._watch.trouble or not self._api.may("patch", JOBS):
            raise ApiError(self._watch.trouble or "it may not patch jobs; give it the chart's ClusterRole")
        self._leases.renew(RELEASER, _LEASE_SECONDS)
        self._renew_at = time.monotonic() + _RENEW_SECONDS

    def _free(self, jobs: list[_Marked]) -> int:
        def free(job: _Marked) -> bool:
            try:
                self._api.patch(job.path, marks.FREE.patch(job.uid, job.version))
            except ApiError as error:
                if error.status not in (404, 409):  # It has gone or changed, as the watch will tell.
                    log.error("%s", error)
                return False
            log.info("freed %s", job.path.removeprefix("apis/batch/v1/"))
            return True

        with ThreadPoolExecutor(_THREADS) as threads:
            return sum(threads.map(free, jobs))

    def _see(self, job: Object, is_deleted: bool) -> None:
        about = job.metadata
        if is_deleted:
            self._marked.pop(about.uid, None)
            return
        lease = PAUSES if about.labels.get(marks.STATE) == "paused" else HOLDS
        path = JOBS.path(about.namespace, about.name)
        self._marked[about.uid] = _Marked(
            marks.release_by(about), path, about.uid, about.resource_version, lease
        )

    def _keep(self, uids: set[str]) -> None:
        self._marked = {uid: one for uid, one in self._marked.items() if uid in uids}


def main() -> None:
    parser = argparse.ArgumentParser(prog="upmrd-releaser", description=__doc__)
    parser.add_argument("--namespace", help="where upmrd is installed, if not that of its own account")
    parser.add_argument("--all", action="store_true", help="free every Job now, and exit")
    arguments, stop = parser.parse_args(), threading.Event()
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    try:
        releaser = Releaser(Api(namespace=arguments.namespace))
        if arguments.all:
            releaser.free_all()
        else:
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda *_: stop.set())
            releaser.run(stop)
    except ApiError as error:
        sys.exit(f"upmrd-releaser: {error}")
