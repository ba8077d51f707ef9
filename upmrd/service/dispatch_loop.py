"""Running the dispatcher every few seconds, in a process of its own so that no solve delays it."""

import time
from dataclasses import replace

from upmrd.model.errors import UpmrdError
from upmrd.service.logs import log
from upmrd.service.runtime import Runtime
from upmrd.service.timers import Timers
from upmrd.service.workers.worker import Worker

_NAME = "dispatch"


class DispatchLoop:
    """Serves the configuration that is current when it is made. If it fails or stops, the lease runs out."""

    def __init__(self, runtime: Runtime, timers: Timers) -> None:
        self._runtime, self._timers, self._configuration = runtime, timers, runtime.configuration
        self._worker = Worker(runtime, solves=False)
        timers.set(
            _NAME, self._round, thread=_NAME, every=self._configuration.settings.control.dispatch_seconds
        )

    def stop(self) -> None:
        self._timers.cancel(_NAME)
        self._worker.stop()

    def _round(self) -> None:
        runtime, started = self._runtime, time.monotonic()
        try:
            self._worker.prepare(self._configuration)
            started = time.monotonic()
            error = "; ".join(map(str, self._worker.call("dispatch", runtime.now()).failures.values()))
        except (UpmrdError, OSError) as failure:
            self._worker.discard()
            error = str(failure)
        if self._worker.stopped:
            return
        if error and error != runtime.health.dispatch_error:
            log.error("dispatch: %s", error)
        elif runtime.health.dispatch_error and not error:
            log.info("recovered: dispatch")
        seconds = time.monotonic() - started
        runtime.note(lambda health: replace(health, dispatch_error=error, dispatch_seconds=seconds))
