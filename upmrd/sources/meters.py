"""The site's own series: its meters, its solar power and the grid's carbon intensity."""

from datetime import datetime
from functools import partial

import numpy as np

from upmrd.config.settings import Settings
from upmrd.model.arrays import Floats
from upmrd.model.errors import UpmrdError
from upmrd.model.slots import Slots
from upmrd.model.units import G_PER_KWH, KILO
from upmrd.plugin.base import LoadRequest
from upmrd.plugin_host.sources import Sources
from upmrd.sources.recent import READ_AHEAD, RecentWeeks, moved_to

# With the day so far, the shortest daemon.retention_days, so that the books always know what ran.
HISTORY_DAYS = 34
ROLES = {name: f"measured.{name}" for name in ("power", "other_load", "battery")} | {
    "solar": "solar",
    "carbon": "carbon",
}
"""Where each is configured."""


class Meter:
    """In kW, in stored kWh or in g/kWh, and NaN where unknown. If it `reads_ahead`, it no longer changes."""

    def __init__(
        self, role: str, settings: Settings, sources: Sources, *, is_live: bool, reads_ahead: bool
    ) -> None:
        self.role, self._table, self._sources = role, settings.table_of(role), sources
        self._measured_only, self.reads_ahead = is_live and not role.endswith("forecast"), reads_ahead
        # A daemon must go on. A study without its solar or its carbon would be of another site.
        self._is_needed = not is_live and not role.startswith("measured")
        days = max(HISTORY_DAYS, settings.cycle.days or 0) if role == "carbon" else HISTORY_DAYS
        self.recent = RecentWeeks(partial(_column, self), 1, days, reads_ahead=reads_ahead)
        self._coming: tuple[Slots, Floats] | None = None

    @property
    def fingerprint(self) -> str:
        return self._sources.reading_fingerprint(self.role, self._table)

    def read(self, slots: Slots, now: datetime) -> Floats:
        """Straight from the source."""
        unit, columns = getattr(self._table, "unit", ""), (self._table.column,) if self._table.column else ()
        if unit in KILO:
            is_energy, is_solar = unit.endswith("h"), self.role.startswith("solar")
            request = LoadRequest(
                columns, slots, "kwh" if is_energy else "kw", unit, "generated" if is_solar else "drawn"
            )
            factor = KILO[unit] / (slots.hours if is_energy else 1)
        elif unit:
            request, factor = LoadRequest(columns, slots, "g_per_kwh", unit), G_PER_KWH[unit]
        else:
            request, factor = LoadRequest(columns, slots, "stored_kwh", "kwh"), 1.0
        return factor * self._sources.series(self.role, request, now, measured_only=self._measured_only)[:, 0]

    def past(self, grid: Slots, now: datetime) -> tuple[Slots, Floats]:
        """Its last weeks. While it fails, what it last gave stands."""
        before = self._sources.health.get(self.role)
        try:
            slots, values = self.recent.history(grid, now)
        except UpmrdError as error:
            self._do_without(error, "its figures are estimated")
            slots, values = self.recent.remembered(grid, now)
        else:
            if before and not before.up:  # A meter that has fallen silent still gives its past.
                self._sources.mark_down(self.role, before.error)
        return slots, values[:, 0]

    def coming(self, slots: Slots, now: datetime) -> Floats:
        """Of a source that holds the future. It stays the same until `refresh`."""
        held = self._coming[0] if self._coming else None
        if not (held and held.step == slots.step and held.start <= slots.start and slots.end <= held.end):
            held = slots.span(0, slots.count + self.reads_ahead * (READ_AHEAD // slots.step))
            try:
                self._coming = held, self.read(held, max(now, held.end) if self.reads_ahead else now)
            except UpmrdError as error:
                self._do_without(error, "it is forecast from its history")
                self._coming = held, np.full(held.count, np.nan)
        assert self._coming
        return moved_to(slots, *self._coming)

    def refresh(self) -> None:
        if not self.reads_ahead:
            self._coming = None

    def _do_without(self, error: UpmrdError, outcome: str) -> None:
        if self._is_needed:
            raise error
        self._sources.warn(f"{error}; {outcome} meanwhile")


def _column(meter: Meter, slots: Slots, now: datetime) -> Floats:
    return meter.read(slots, now)[:, None]
