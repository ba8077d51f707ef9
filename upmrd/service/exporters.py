"""Delivering the outbox. Each exporter has a thread and a process to itself, so none can hold up another."""

from contextlib import suppress
from dataclasses import dataclass, replace

from upmrd.model.errors import UpmrdError
from upmrd.plugin_host.sources import SourceHealth
from upmrd.service.health import DaemonHealth, Deliveries
from upmrd.service.logs import log
from upmrd.service.runtime import Runtime
from upmrd.service.statement_feed import StatementFeed
from upmrd.service.timers import Timers, back_off
from upmrd.service.workers.worker import Worker
from upmrd.store.database import StoreError
from upmrd.store.outbox import Queued

LONGEST_RETRY_SECONDS = 60.0
_POLL_SECONDS = 0.2
# A plan or statement that is still being sent this long after a decision began to wait is broken off.
_GRACE_SECONDS = 2.0


@dataclass
class _Failure:
    """Of the last attempt at one kind of event."""

    key: str
    source: SourceHealth
    count: int
    is_backing_off: bool = True

    def end_back_off(self) -> None:
        self.is_backing_off = False


class ExportLoop:
    """Serves one exporter of the configuration that is current when it is made."""

    def __init__(self, runtime: Runtime, timers: Timers, label: str) -> None:
        self._runtime, self._label, self._configuration = runtime, label, runtime.configuration
        self._entry = self._configuration.settings.exporters[self._configuration.exporters.index(label)]
        self._timers, self._name = timers, f"delivery to {label}"
        self._statements = StatementFeed(runtime, label, self._entry)
        self._worker = Worker(runtime, solves=False)
        # Kept here too, so that a full disk does not have one event sent over and over.
        self._delivered = 0
        self._failures: dict[str, _Failure] = {}
        self._sending: Queued | None = None
        self._blocking_seconds = 0.0
        timers.set(self._name, self._deliver, thread=self._name, every=_POLL_SECONDS)
        watch = f"watch on the {self._name}"
        timers.set(watch, self._break_off_slow_event, thread=watch, every=_POLL_SECONDS)

    def stop(self) -> None:
        """No attempt is under way once this returns."""
        self._timers.cancel(self._name)
        self._timers.cancel(f"watch on the {self._name}")
        self._worker.stop()

    def _deliver(self) -> None:
        with suppress(StoreError):  # The next update reports it.
            while self._next() and self._attempt():
                pass

    def _queue(self) -> list[Queued]:
        now = self._runtime.now().timestamp()
        return self._runtime.store().outbox.queue_of(self._label, now, self._delivered)

    def _next(self) -> Queued | None:
        """The event to send now. A plan or statement that is waiting for its retry lets others pass."""
        outbox = self._runtime.store().outbox
        self._statements.fill()
        while queue := self._queue():
            first, *others = queue
            if first.kind not in self._entry.event_kinds:
                outbox.delivered(self._label, first.sequence)
            elif self._is_due(first):
                return first
            elif first.kind != "decision" and any(map(self._is_due, others)):
                outbox.send_to_back(first.sequence)
            else:
                break
        return None

    def _is_due(self, queued: Queued) -> bool:
        failure = self._failures.get(queued.kind)
        is_backing_off = failure and failure.key == queued.key and failure.is_backing_off
        return queued.kind in self._entry.event_kinds and not is_backing_off

    def _break_off_slow_event(self) -> None:
        with suppress(StoreError):
            is_bulky = self._sending and self._sending.kind != "decision"
            if is_bulky and any(one.kind == "decision" and self._is_due(one) for one in self._queue()):
                self._blocking_seconds += _POLL_SECONDS
                if self._blocking_seconds >= _GRACE_SECONDS:
                    self._worker.interrupt()

    def _attempt(self) -> bool:
        outbox, queued = self._runtime.store().outbox, self._next()
        warnings: tuple[str, ...] = ()
        self._blocking_seconds = 0.0
        try:
            self._worker.prepare(self._configuration)
            # Chosen only now, as an event can expire or be replaced while the process starts.
            if (queued := self._next()) is None or (event := outbox.read(queued.sequence)) is None:
                return False
            self._sending, event = queued, event if self._entry.with_rows else replace(event, rows=())
            outcome = self._worker.call("export", self._label, event, self._runtime.now())
            source, delivered, warnings = outcome.sources[self._label], not outcome.failures, outcome.warnings
        except (UpmrdError, OSError) as error:
            self._worker.discard()
            problem = str(error)
            if queued and self._blocking_seconds >= _GRACE_SECONDS:
                problem = f"{self._label}: a slow {queued.kind} was broken off, to let a decision pass"
            source, delivered = SourceHealth(False, error=problem), False
        finally:
            self._sending = None
        if queued is None:
            return False
        self._record(queued, source, delivered)
        if self._worker.stopped:
            return False
        # Decisions that get through do not make up for a plan that does not.
        waiting = [self._failures[one.kind] for one in self._queue() if one.kind in self._failures]
        shown = waiting[0].source if delivered and waiting else source
        self._log(shown, warnings)
        self._runtime.note(lambda health: self._noted(health, shown, delivered))
        return delivered

    def _record(self, queued: Queued, source: SourceHealth, delivered: bool) -> None:
        """A new event does not inherit the wait of the one that it replaced."""
        before = self._failures.pop(queued.kind, None)
        if delivered:
            self._delivered = queued.sequence
            with suppress(StoreError):
                if queued.kind == "statement":
                    self._statements.delivered()
                self._runtime.store().outbox.delivered(self._label, queued.sequence)
            return
        count = before.count + 1 if before and before.key == queued.key else 1
        failure = self._failures[queued.kind] = _Failure(queued.key, source, count)
        name, seconds = f"retry of the {queued.kind}'s {self._name}", back_off(count, LONGEST_RETRY_SECONDS)
        self._timers.set(name, failure.end_back_off, thread=self._name, after=seconds)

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
        sources = {**health.sources, self._label: source}
        return replace(health, sources=sources, exporters={**health.exporters, self._label: counts})
