"""Asking the load sources and the meters about finished slots, in the terms of the settings then in force."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Floats, Mask
from upmrd.model.errors import UpmrdError
from upmrd.model.slots import Slots
from upmrd.model.times import local_time
from upmrd.sources.feeds import Feeds
from upmrd.sources.pool import PoolFeed
from upmrd.sources.recent import REREAD, moved_to
from upmrd.state.facts import Tables
from upmrd.state.settings import BookedPool, BookedSettings, Kind


class Reader:
    """The sources as of one moment. Each pool's `recent` load spares a second request for the last day."""

    def __init__(self, feeds: Feeds, recent: Sequence[LoadHistory], now: datetime) -> None:
        self._feeds, self._recent, self._now = feeds, recent, now
        self._pools = {
            feed.pool.name: _PoolReader(feed, load, now)
            for feed, load in zip(feeds.pools, recent, strict=True)
        }

    def read(self, slots: Slots, then: BookedSettings) -> Tables:
        """Of the sources that were configured then, and still are."""
        kinds = [kind for kind in then.sources if kind in self._feeds.booked_settings.sources]
        return {kind: self._table(kind, slots, then) for kind in kinds}

    def read_new(self, slots: Slots, then: BookedSettings) -> tuple[Tables, Mask]:
        """With the forecast that stands in for missing load, and whether each slot is ready to book."""
        tables, stale = self.read(slots, then), timedelta(minutes=self._feeds.settings.control.stale_minutes)
        pools = {name: reader for name, reader in self._pools.items() if name in then.pools}
        awaited = {name: reader.awaited(then.pools[name]) for name, reader in pools.items()}
        complete = np.ones(slots.count, dtype=bool)
        for kind, table in tables.items():
            if kind.name != "carbon":  # It is often published late, and no money rests on it.
                complete &= ~np.isnan(table[:, awaited[kind.pool]] if kind.pool else table).any(axis=1)
            if kind.name != "load" and np.isnan(table).all() and self._now - slots.start >= stale:
                self._note_silence(kind, slots)
        for name, reader in pools.items():
            is_missing = np.isnan(tables[Kind(name, "load")])
            tables[Kind(name, "forecast")] = np.where(
                is_missing, reader.forecast(slots, then.pools[name]), 0.0
            )
        # Data that is missing is waited for, until each source has shown that it is past that slot.
        # A pool that is a day behind the others holds up their books no longer.
        fresh = [one.recent.fresh_until or slots.start for one in pools.values()]
        given_up = min([self._now - stale, *(one for one in fresh if one > max(fresh) - REREAD)])
        return tables, complete | (np.arange(1, slots.count + 1) <= slots.index(given_up))

    def _table(self, kind: Kind, slots: Slots, then: BookedSettings) -> Floats:
        try:
            if kind.pool:
                return self._pools[kind.pool].read(kind.name, slots, then.pools[kind.pool])
            values = self._metered(kind.name, slots)
        except UpmrdError as error:
            if kind.name == "load":
                raise
            self._feeds.sources.warn(f"{error}; its figures are estimated meanwhile")
            return np.full((slots.count, then.width(kind)), np.nan)
        return values[:, None] * (1.0 if kind.name in ("battery", "carbon") else slots.hours)

    def _metered(self, name: str, slots: Slots) -> Floats:
        feeds = self._feeds
        if name == "other_load" and feeds.is_simulated:
            return feeds.other_load.simulated_kw(slots, self._recent, self._now)
        meter = feeds.meters[name]
        return (
            moved_to(slots, *meter.past(slots, self._now))
            if meter.reads_ahead
            else meter.read(slots, self._now)
        )

    def _note_silence(self, kind: Kind, slots: Slots) -> None:
        feeds, sources = self._feeds, self._feeds.sources
        if kind.pool:
            labels = self._pools[kind.pool].feed.sources.labels(f"measured.{kind.name}")
        else:
            labels = [feeds.meters[kind.name if kind.name in feeds.meters else "power"].role]
        last = feeds.store and feeds.store.journal.last_read_until(kind.stored)
        since = f"since {local_time(last, slots.timezone)}" if last else "yet"
        for label in labels:
            if label not in sources.health or sources.health[label].up:
                sources.mark_down(label, f"no data {since}; its figures are estimated")


class _PoolReader:
    def __init__(self, feed: PoolFeed, recent: LoadHistory, now: datetime) -> None:
        self.feed, self.recent, self._now = feed, recent, now

    def read(self, name: str, slots: Slots, then: BookedPool) -> Floats:
        feed, recent, values = self.feed, self.recent, None
        is_alike = then.roster.columns == feed.pool.roster.columns and not feed.booked.load_is_served
        if name == "load" and is_alike and slots.start >= recent.slots.end - REREAD:
            values = self._recent_rows(recent.measured, slots)
        if values is None:
            values = feed.read(name, slots, self._now, then.roster.columns)
        if feed.work.feed.counts_machines(name):
            return values * (then.fleet.requests_per_machine_hour / feed.pool.fleet.requests_per_machine_hour)
        return values

    def awaited(self, then: BookedPool) -> Mask:
        """A series with nothing in the last day, such as a new tenant's, is not waited for."""
        last_day = self.recent.measured[-(REREAD // self.recent.slots.step) :]
        heard: Mask = self._as_then(np.isfinite(last_day).sum(axis=0)[None], then)[0] > 0
        return heard if heard.any() else np.ones_like(heard)

    def forecast(self, slots: Slots, then: BookedPool) -> Floats | float:
        filled = self._recent_rows(self.recent.filled, slots)
        return 0.0 if filled is None else self._as_then(filled, then)

    def _recent_rows(self, table: Floats, slots: Slots) -> Floats | None:
        held = self.recent.slots
        first, rest = divmod(slots.start - held.start, held.step)
        return (
            table[first : first + slots.count]
            if first >= 0 and not rest and held.step == slots.step
            else None
        )

    def _as_then(self, table: Floats, then: BookedPool) -> Floats:
        """From today's series to those of that time, with 0 for any that have gone."""
        if (columns := self.feed.pool.roster.columns) == then.roster.columns:
            return np.asarray(table, dtype=float)
        place = {name: number for number, name in enumerate(columns)}
        return np.pad(table, ((0, 0), (0, 1)))[:, [place.get(name, -1) for name in then.roster.columns]]
