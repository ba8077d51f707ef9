"""Asking a source of events every few seconds, in a process of its own so that no solve delays it."""

import time
from dataclasses import replace

from upmrd.model.errors import UpmrdError
from upmrd.plugin_host.sources import SourceHealth
from upmrd.service.logs import log
from upmrd.service.runtime import Runtime
from upmrd.service.timers import Timers
from upmrd.service.workers.worker import Worker


class SignalLoop:
    """Serves the configuration that is current when it is made. What it stores wakes the update."""

    def __init__(self, runtime: Runtime, timers: Timers, label: str) -> None:
        self._label, self._name = label, f"signals {label}"
        self._runtime, self._timers, self._configuration = runtime, timers, runtime.configuration
        self._worker = Worker(runtime, solves=False)
        timers.set(self._name, self._poll, thread=self._name, every=self._configuration.signals[label])

    def stop(self) -> None:
        self._timers.cancel(self._name)
        self._worker.stop()

    def _poll(self) -> None:
        runtime, started = self._runtime, time.monotonic()
        try:
            self._worker.prepare(self._configuration)
            started = time.monotonic()
            done = self._worker.call("receive", self._label, runtime.now())
            error, warnings = "; ".join(map(str, done.failures.values())), done.warnings
        except (UpmrdError, OSError) as failure:
            self._worker.discard()
            error, warnings = str(failure), ()
        if self._worker.stopped:
            return
        before = runtime.health.signals.get(self._label, SourceHealth(True))
        if error and error != before.error:
            log.error("%s: %s", self._name, error)
        elif before.error and not error:
            log.info("recovered: %s", self._name)
        for warning in set(warnings).difference(runtime.health.signal_warnings.get(self._label, ())):
            log.warning("%s", warning)
        outcome = SourceHealth(not error, time.monotonic() - started, error)
        runtime.note(
            lambda health: replace(
                health,
                signals={**health.signals, self._label: outcome},
                signal_warnings={**health.signal_warnings, self._label: warnings},
            )
        )
