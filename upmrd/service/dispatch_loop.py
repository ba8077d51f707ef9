"""Running a pool's dispatcher every few seconds, in a process of its own so that no solve delays it."""

import time
from dataclasses import replace

from upmrd.model.errors import UpmrdError
from upmrd.model.site import in_pool
from upmrd.plugin_host.sources import SourceHealth
from upmrd.service.logs import log
from upmrd.service.runtime import Runtime
from upmrd.service.timers import Timers
from upmrd.service.workers.worker import Worker


class DispatchLoop:
    """Serves the configuration that is current when it is made. If it fails or stops, the lease runs out."""

    def __init__(self, runtime: Runtime, timers: Timers, pool: str) -> None:
        self._pool, self._name = pool, in_pool(pool, "dispatch")
        self._runtime, self._timers, self._configuration = runtime, timers, runtime.configuration
        self._worker = Worker(runtime, solves=False)
        timers.set(
            self._name,
            self._round,
            thread=self._name,
            every=self._configuration.settings.control.dispatch_seconds,
        )

    def stop(self) -> None:
        self._timers.cancel(self._name)
        self._worker.stop()

    def _round(self) -> None:
        runtime, started, reach = self._runtime, time.monotonic(), None
        try:
            self._worker.prepare(self._configuration)
            started = time.monotonic()
            done = self._worker.call("dispatch", self._pool, runtime.now())
            error, reach = "; ".join(map(str, done.failures.values())), done.reach
        except (UpmrdError, OSError) as failure:
            self._worker.discard()
            error = str(failure)
        if self._worker.stopped:
            return
        before = runtime.health.dispatches.get(self._pool, SourceHealth(True))
        if error and error != before.error:
            log.error("%s: %s", self._name, error)
        elif before.error and not error:
            log.info("recovered: %s", self._name)
        outcome = {self._pool: SourceHealth(not error, time.monotonic() - started, error)}
        runtime.note(
            lambda health: replace(
                health, dispatches={**health.dispatches, **outcome}, reach={**health.reach, self._pool: reach}
            )
        )
