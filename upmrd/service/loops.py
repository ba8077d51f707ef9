"""What the daemon does every few seconds, each in a process of its own so that no solve delays it."""

import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

from upmrd.model.errors import UpmrdError
from upmrd.model.site import in_pool
from upmrd.plugin_host.sources import SourceHealth
from upmrd.service.health import DaemonHealth
from upmrd.service.logs import log
from upmrd.service.runtime import Runtime
from upmrd.service.timers import Timers
from upmrd.service.workers.tasks import Outcome
from upmrd.service.workers.worker import Worker


class Loop(ABC):
    """Serves the configuration that is current when it is made. Its worker does `task` for one `subject`."""

    task: ClassVar[str]

    def __init__(self, runtime: Runtime, timers: Timers, name: str, subject: str, seconds: float) -> None:
        self._name, self._subject = name, subject
        self._runtime, self._timers, self._configuration = runtime, timers, runtime.configuration
        self._worker, self._error = Worker(runtime, solves=False), ""
        timers.set(name, self._round, thread=name, every=seconds)

    def stop(self) -> None:
        self._timers.cancel(self._name)
        self._worker.stop()

    @abstractmethod
    def _noted(self, health: DaemonHealth, round_health: SourceHealth, done: Outcome) -> DaemonHealth: ...

    def _round(self) -> None:
        runtime, started = self._runtime, time.monotonic()
        try:
            self._worker.prepare(self._configuration)
            started = time.monotonic()
            done = self._worker.call(self.task, self._subject, runtime.now())
        except (UpmrdError, OSError) as failure:
            self._worker.discard()
            done = Outcome({self.task: UpmrdError(str(failure))}, {})
        if self._worker.stopped:
            return
        error = "; ".join(map(str, done.failures.values()))
        if error and error != self._error:
            log.error("%s: %s", self._name, error)
        elif self._error and not error:
            log.info("recovered: %s", self._name)
        self._error, round_health = error, SourceHealth(not error, time.monotonic() - started, error)
        runtime.note(lambda health: self._noted(health, round_health, done))


class DispatchLoop(Loop):
    """A pool's dispatcher. If it fails or stops, the lease runs out."""

    task = "dispatch"

    def __init__(self, runtime: Runtime, timers: Timers, pool: str) -> None:
        seconds = runtime.settings.control.dispatch_seconds
        super().__init__(runtime, timers, in_pool(pool, "dispatch"), pool, seconds)

    def _noted(self, health: DaemonHealth, round_health: SourceHealth, done: Outcome) -> DaemonHealth:
        dispatches = {**health.dispatches, self._subject: round_health}
        return replace(health, dispatches=dispatches, reach={**health.reach, self._subject: done.reach})


class SignalLoop(Loop):
    """A source of events. What it stores wakes the update."""

    task = "receive"

    def __init__(self, runtime: Runtime, timers: Timers, label: str) -> None:
        super().__init__(runtime, timers, f"signals {label}", label, runtime.configuration.signals[label])

    def _noted(self, health: DaemonHealth, round_health: SourceHealth, done: Outcome) -> DaemonHealth:
        for warning in set(done.warnings).difference(health.signal_warnings.get(self._subject, ())):
            log.warning("%s", warning)
        warnings = {**health.signal_warnings, self._subject: done.warnings}
        signals = {**health.signals, self._subject: round_health}
        return replace(health, signals=signals, signal_warnings=warnings)
