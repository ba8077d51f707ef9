"""Delivering the outbox. Each exporter has a thread and a process to itself, so none can hold up another."""

from contextlib import suppress
from dataclasses import replace

from upmrd.model.errors import UpmrdError
from upmrd.plugin_host.sources import SourceHealth
from upmrd.service.health import DaemonHealth, Deliveries
from upmrd.service.logs import log
from upmrd.service.runtime import Runtime
from upmrd.service.timers import Timers, back_off
from upmrd.service.workers.worker import Worker
from upmrd.store.database import StoreError

LONGEST_RETRY_SECONDS = 60.0
_POLL_SECONDS = 0.2


class ExportJob:
    """Serves one exporter of the configuration that is current when it is made."""

    def __init__(self, runtime: Runtime, timers: Timers, label: str) -> None:
        self._runtime, self._label, self._configuration = runtime, label, runtime.configuration
        self._timers, self._name = timers, f"delivery to {label}"
        self._worker = Worker(runtime, solves=False)
        # Kept here too, so that a full disk does not have one event sent over and over.
        self._delivered = 0
        self._failed: int | None = None
        self._failures, self._backing_off = 0, False
        timers.set(self._name, self._deliver, thread=self._name, every=_POLL_SECONDS)

    def stop(self) -> None:
        """No attempt is under way once this returns."""
        self._timers.cancel(self._name)
        self._worker.stop()

    def _deliver(self) -> None:
        with suppress(StoreError):  # The job reports it.
            while self._is_due() and self._attempt():
                pass

    def _end_back_off(self) -> None:
        self._backing_off = False

    def _next(self) -> int | None:
        now = self._runtime.now().timestamp()
        return self._runtime.store().outbox.next_for(self._label, now, self._delivered)

    def _is_due(self) -> bool:
        """A new event does not inherit the wait of the one that it replaced."""
        sequence = self._next()
        return sequence is not None and (sequence != self._failed or not self._backing_off)

    def _attempt(self) -> bool:
        outbox, sequence = self._runtime.store().outbox, self._next()
        warnings: tuple[str, ...] = ()
        try:
            self._worker.prepare(self._configuration)
            # Chosen only now, as an event can expire or be replaced while the process starts.
            if (sequence := self._next()) is None or (event := outbox.read(sequence)) is None:
                return False
            outcome = self._worker.call("export", self._label, event, self._runtime.now())
            source, delivered, warnings = outcome.sources[self._label], not outcome.failures, outcome.warnings
        except (UpmrdError, OSError) as error:
            self._worker.discard()
            source, delivered = SourceHealth(False, error=str(error)), False
        if delivered and sequence:
            self._delivered, self._failures = sequence, 0
            with suppress(StoreError):
                outbox.delivered(self._label, sequence)
        else:
            self._failures = 1 + self._failures * (sequence == self._failed)
            self._failed, self._backing_off = sequence, True
            seconds = back_off(self._failures, LONGEST_RETRY_SECONDS)
            self._timers.set(
                f"retry of the {self._name}", self._end_back_off, thread=self._name, after=seconds
            )
        if self._worker.stopped:
            return False
        self._log(source, warnings)
        self._runtime.note(lambda health: self._noted(health, source, delivered))
        return delivered

    def _log(self, source: SourceHealth, warnings: tuple[str, ...]) -> None:
        before = self._runtime.health.sources.get(self._label, SourceHealth(True))
        for warning in warnings:
            log.warning("%s", warning)
        if source.error and source.error != before.error:
            log.error("export: %s", source.error)
        elif source.up and not before.up:
            log.info("recovered: exporter %s", self._label)

    def _noted(self, health: DaemonHealth, source: SourceHealth, delivered: bool) -> DaemonHealth:
        if (counts := health.exporters.get(self._label)) is None:
            return health  # A reload has just removed it.
        counts = Deliveries(counts.delivered + delivered, counts.failed + (not delivered))
        return replace(
            health,
            sources={**health.sources, self._label: source},
            exporters={**health.exporters, self._label: counts},
        )
