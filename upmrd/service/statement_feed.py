"""Giving an exporter every entry of every statement, in order, one at a time."""

import hashlib
import json

from upmrd.books.lines import itemised
from upmrd.config.settings import ExporterEntry
from upmrd.report.focus import focus_rows
from upmrd.service.runtime import Runtime


class StatementFeed:
    """Its place is kept by the exporter's settings, so a new receiver starts from the first."""

    def __init__(self, runtime: Runtime, label: str, exporter: ExporterEntry) -> None:
        self._runtime, self._label, self._is_wanted = runtime, label, "statement" in exporter.event_kinds
        settings = json.dumps([exporter.name, exporter.options], sort_keys=True, default=str)
        self._receiver = hashlib.sha256(settings.encode()).hexdigest()[:16]
        self._queued: int | None = None

    def fill(self) -> None:
        """Queue the next entry, unless it is queued already."""
        if not self._is_wanted or self._queued is not None:
            return
        runtime, store = self._runtime, self._runtime.store()
        last = store.notes.exported_statement(self._receiver).read()
        if found := store.statements.first_after(last, runtime.timezone):
            (entry,) = itemised(store, found[1:])
            rows = focus_rows(entry, runtime.settings.daemon.provider_name)
            store.outbox.add_statement(self._label, entry, list(rows))
            self._queued = found[0]

    def delivered(self) -> None:
        if self._queued is not None:
            number, self._queued = self._queued, None
            self._runtime.store().notes.exported_statement(self._receiver).save(number)

    def pending(self) -> int:
        store = self._runtime.store()
        last = store.notes.exported_statement(self._receiver).read()
        return store.statements.count_after(last) if self._is_wanted else 0
