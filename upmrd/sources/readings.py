"""Asking the load source and the meters about finished slots, in the terms of the settings then in force."""

from datetime import datetime, timedelta

import numpy as np

from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Floats, Mask
from upmrd.model.errors import UpmrdError
from upmrd.model.slots import Slots
from upmrd.sources.feeds import Feeds
from upmrd.sources.recent import REREAD
from upmrd.state.facts import Tables
from upmrd.state.settings import BookedSettings, is_by_series


class Reader:
    """The sources as of one moment. `recent` spares the load source a second request for the last day."""

    def __init__(self, feeds: Feeds, recent: LoadHistory, now: datetime) -> None:
        self._feeds, self._recent, self._now = feeds, recent, now

    def read(self, slots: Slots, then: BookedSettings) -> Tables:
        """Of the sources that were configured then, and still are."""
        names = [name for name in then.sources if name in self._feeds.booked_settings.sources]
        return {name: self._table(name, slots, then) for name in names}

    def read_new(self, slots: Slots, then: BookedSettings) -> tuple[Tables, Mask]:
        """With the forecast that stands in for missing load, and whether each slot is ready to book."""
        tables, recent = self.read(slots, then), self._recent
        stale = timedelta(minutes=self._feeds.settings.control.stale_minutes)
        # A series with nothing in the last day, such as a new tenant's, is not waited for.
        last_day = recent.measured[-(REREAD // recent.slots.step) :]
        heard = self._as_then(np.isfinite(last_day).sum(axis=0)[None], then)[0] > 0
        awaited = heard if heard.any() else np.ones_like(heard)
        complete = np.ones(slots.count, dtype=bool)
        for name, table in tables.items():
            complete &= ~np.isnan(table[:, awaited] if is_by_series(name) else table).any(axis=1)
            if name != "load" and np.isnan(table).all() and self._now - slots.start >= stale:
                self._note_silence(name, slots)
        filled = self._recent_rows(recent.filled, slots)
        forecast = np.zeros_like(tables["load"]) if filled is None else self._as_then(filled, then)
        # Data that is missing is waited for, until the source has shown that it is past that slot.
        given_up = min(self._now - stale, recent.fresh_until or slots.start)
        ready = complete | (np.arange(1, slots.count + 1) <= slots.index(given_up))
        return tables | {"forecast": np.where(np.isnan(tables["load"]), forecast, 0.0)}, ready

    def _table(self, name: str, slots: Slots, then: BookedSettings) -> Floats:
        feeds, recent, values = self._feeds, self._recent, None
        is_alike = then.roster.columns == feeds.roster.columns and not feeds.booked_settings.load_is_served
        if name == "load" and is_alike and slots.start >= recent.slots.end - REREAD:
            values = self._recent_rows(recent.measured, slots)
        try:
            if name == "other_load" and feeds.is_simulated:
                values = feeds.other_load.simulated_kw(slots, recent, self._now)[:, None] * slots.hours
            elif values is None:
                values = feeds.read_meter(name, slots, self._now, then.roster.columns)
        except UpmrdError as error:
            if name == "load":
                raise
            feeds.sources.warn(f"{error}; its figures are estimated meanwhile")
            return np.full((slots.count, then.width(name)), np.nan)
        if is_by_series(name) and feeds.work.feed.counts_machines(name):
            values = values * (
                then.site.requests_per_machine_hour / feeds.settings.site.requests_per_machine_hour
            )
        return values

    def _recent_rows(self, table: Floats, slots: Slots) -> Floats | None:
        held = self._recent.slots
        first, rest = divmod(slots.start - held.start, held.step)
        return (
            table[first : first + slots.count]
            if first >= 0 and not rest and held.step == slots.step
            else None
        )

    def _as_then(self, table: Floats, then: BookedSettings) -> Floats:
        """From today's series to those of that time, with 0 for any that have gone."""
        if (columns := self._feeds.roster.columns) == then.roster.columns:
            return np.asarray(table, dtype=float)
        place = {name: number for number, name in enumerate(columns)}
        return np.pad(table, ((0, 0), (0, 1)))[:, [place.get(name, -1) for name in then.roster.columns]]

    def _note_silence(self, name: str, slots: Slots) -> None:
        sources, label = self._feeds.sources, f"measured.{name if name in self._feeds.meters else 'power'}"
        if label not in sources.health or sources.health[label].up:
            sources.mark_down(label, f"no data since {slots.label(0)}; its figures are estimated")
