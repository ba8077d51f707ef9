"""Storing readings: a slot's first, once they have come or are given up on, and any that come later."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np

from upmrd.books.revisions import Revision, what_must_wait
from upmrd.model.arrays import Mask
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, unix
from upmrd.records.revisions import WaitingRevision
from upmrd.sources.feeds import Feeds
from upmrd.sources.readings import Reader
from upmrd.sources.recent import REREAD
from upmrd.state.agreements import Agreements
from upmrd.state.facts import SlotFacts, slot_facts, slots_of, terms_in
from upmrd.state.settings import SettingsLog
from upmrd.store.packing import pack
from upmrd.store.store import Store
from upmrd.tariffs.booked import TariffLog

SWEEP_SECONDS = 6 * 3600
# Less than this is the arithmetic of a source, not news.
_SAME = 1e-9


class Recorder:
    """It only stores. A change drops the checkpoints after it, and that has the books derived again."""

    def __init__(
        self, feeds: Feeds, store: Store, agreements: Agreements, settings: SettingsLog, tariffs: TariffLog
    ) -> None:
        self._feeds, self._store, self._agreements = feeds, store, agreements
        self._settings, self._tariffs = settings, tariffs
        self._revision_seconds = feeds.settings.control.revision_days * 86_400

    @property
    def final_before(self) -> float:
        """Slots that start before this are not read again."""
        read_at = self._store.notes.read_at.read() or self._store.checkpoints.bounds()[0]
        return read_at - self._revision_seconds

    def book_new(self, reader: Reader, now: datetime) -> None:
        journal = self._store.journal
        for cycle, settings_id, slots in self._unbooked(now):
            settings = self._settings[settings_id]
            tables, ready = reader.read_new(slots, settings)
            booked = np.logical_and.accumulate(ready)
            if booked.any() and not cycle.start <= now < cycle.end:
                self._tariffs.keep(cycle, now, self.final_before)
            with self._store.transaction():
                for row in range(booked.sum()):
                    slot = slots.span(row, row + 1)
                    journal.book(slot, settings_id, pack(terms_in(self._store, settings, slot)))
                for kind, table in tables.items():
                    some = table.any(axis=1) if kind.name == "forecast" else ~np.isnan(table).all(axis=1)
                    journal.save_readings(kind.stored, slots, table, booked & some, now.timestamp())
            if not booked.all():
                return

    def read_again(self, reader: Reader, now: datetime) -> None:
        """The last day each time, the whole window every few hours, and each slot as it leaves the window.

        While a large revision waits, gaps are still filled, but nothing is replaced or leaves the window.
        """
        store, seconds, window = self._store, now.timestamp(), self._revision_seconds
        if window:
            oldest = max(min(self.final_before, seconds - window), store.checkpoints.bounds()[0])
            revisions, waits = self._weighed_revisions(reader, oldest, now)
            for revision in revisions:
                self._revise(revision, revision.fills | (revision.replaces & (not waits)), now)
            cycle = self._agreements.cycle_at(instant_of(oldest))
            while cycle.end <= now:
                self._tariffs.keep(cycle, now, oldest)
                cycle = self._agreements.cycle_at(cycle.end)
            if waits:
                return
        if store.notes.waiting_revision.read().count:
            with store.transaction():
                store.notes.waiting_revision.save(WaitingRevision())
                store.notes.accepted_revision.save(WaitingRevision())
            # The history may have been read from a broken source.
            for pool in self._feeds.pools:
                pool.load.recent.note_revision(instant_of(0))
        store.notes.read_at.save(seconds)

    def pending(self, reader: Reader, now: datetime) -> Iterator[SlotFacts]:
        """The finished slots that are not booked yet, as far as they are known."""
        for cycle, settings_id, slots in self._unbooked(now):
            settings = self._settings[settings_id]
            tables = reader.read_new(slots, settings)[0]
            for row in range(slots.count):
                slot = slots.span(row, row + 1)
                terms = terms_in(self._store, settings, slot)
                yield slot_facts(self._store, cycle, slot, (settings_id, settings), terms, tables, row)

    def _unbooked(self, now: datetime) -> Iterator[tuple[Slots, int, Slots]]:
        """Runs of finished slots, each with its cycle and the id of its settings."""
        start = instant_of(self._store.journal.booked_until() or unix(now))
        while True:
            cycle = self._agreements.cycle_at(start)
            first, stop = cycle.index(start), min(cycle.index(now), cycle.count)
            if stop <= first:
                return
            settings_id, slots = self._settings.in_force(cycle.span(first, stop))
            yield cycle, settings_id, slots
            start = slots.end

    def _weighed_revisions(self, reader: Reader, oldest: float, now: datetime) -> tuple[list[Revision], bool]:
        """And whether they must wait. The operator is always asked about the whole window."""
        store, seconds = self._store, now.timestamp()
        if not store.notes.waiting_revision.read().count:
            lately = unix(self._agreements.slot_at(now).start) - REREAD.total_seconds()
            sweeps = (store.notes.read_at.read() or 0) // SWEEP_SECONDS != seconds // SWEEP_SECONDS
            stop = lately if sweeps else min(seconds - self._revision_seconds, lately)
            revisions = [*self._read(reader, oldest, stop), *self._read(reader, max(lately, oldest), seconds)]
            if not what_must_wait(store, revisions).count:
                return revisions, False
        revisions = list(self._read(reader, oldest, seconds))
        large = what_must_wait(store, revisions)
        if waits := bool(large.count) and large != store.notes.accepted_revision.read():
            store.notes.waiting_revision.save(large)
        return revisions, waits

    def _read(self, reader: Reader, start: float, stop: float) -> Iterator[Revision]:
        """A reading that has gone from its source still stands. A source set up anew only fills gaps."""
        for run in self._store.journal.booked_runs(start, stop):
            then, slots = self._settings[run.settings_id], slots_of(run, self._agreements.timezone)
            is_open = (slots.edges[:-1] >= self._store.notes.kept_until.read())[:, None]
            for kind, fresh in reader.read(slots, then).items():
                stored = self._store.journal.readings(kind.stored, slots, then.width(kind))
                same_source = then.sources[kind] == self._settings.configured.sources[kind]
                fills = np.isnan(stored) & ~np.isnan(fresh)
                replaces = (np.abs(fresh - stored) > _SAME * np.abs(stored)) & is_open & same_source
                if fills.any() or replaces.any():
                    yield Revision(kind, slots, then, stored, fresh, fills, replaces)

    def _revise(self, revision: Revision, news: Mask, now: datetime) -> None:
        store, kind, slots = self._store, revision.kind, revision.slots
        if (rows := np.asarray(news.any(axis=1))).any():
            first, table = slots.at(int(rows.argmax())), np.where(news, revision.fresh, revision.stored)
            with store.transaction():
                store.journal.save_readings(kind.stored, slots, table, rows, now.timestamp())
                store.checkpoints.drop_after(unix(first))
            for pool in self._feeds.pools:
                if kind.pool == pool.pool.name and kind.name in ("load", "backlog"):
                    pool.load.recent.note_revision(first)
            if kind.pool is None and kind.name in self._feeds.meters:
                self._feeds.meters[kind.name].recent.note_revision(first)
