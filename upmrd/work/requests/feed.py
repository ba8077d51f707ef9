"""Reading requests from the workload source and the `[measured]` tables."""

from datetime import datetime

import numpy as np

from upmrd.config.settings import Pool
from upmrd.model.arrays import Floats
from upmrd.model.errors import UpmrdError
from upmrd.model.slots import Slots
from upmrd.plugin.base import LoadRequest, Unit
from upmrd.plugin_host.sources import Sources
from upmrd.store.store import Store
from upmrd.work.interface import check_size


class RequestFeed:
    """A series that the source lacks is taken for a typo, unless `absent_ok` or the `store` has a plan."""

    readings: tuple[str, ...] = ()

    def __init__(
        self,
        pool: Pool,
        sources: Sources,
        store: Store | None,
        *,
        absent_ok: bool,
        is_live: bool,
    ) -> None:
        self.pool, self.roster, self.store = pool, pool.roster, store
        self._sources, self._absent_ok, self._is_live = sources, absent_ok, is_live

    def read(
        self,
        name: str,
        slots: Slots,
        now: datetime,
        columns: tuple[str, ...] = (),
        *,
        measured_only: bool = False,
    ) -> Floats:
        if name == "arrivals":
            load = self.read("load", slots, now, columns, measured_only=measured_only)
            if not self.pool.derives_arrivals:
                return load
            # What arrived is what ran, plus the growth of the backlog wherever that is known.
            growth = np.diff(self.pending(slots.span(-1, slots.count), now, columns), axis=0)
            return np.maximum(load + np.nan_to_num(growth), 0.0)
        today, unit = self.roster.columns, self.pool.table_of(name).unit
        # Today's series are always asked for, as a source may refuse a request for none that it has.
        asked_for = today + tuple(sorted(set(columns) - set(today)))
        check_size(slots, asked_for)
        rate, hours = self.pool.fleet.requests_per_machine_hour, slots.hours
        factors = {"requests_per_second": 3600 * hours, "machines": rate * hours, "machine_hours": rate}
        asked: Unit = "waiting" if name == "backlog" else "requests" if unit == "machine_hours" else unit
        values = self._sources.series(
            _role(name),
            LoadRequest(asked_for, slots, asked, self.pool.pricing.unit_name if unit == "requests" else unit),
            now,
            absent_ok=self._absent_ok or bool(self.store and self.store.journal.booked_until() is not None),
            measured_only=measured_only,
        )
        if columns and columns != asked_for:
            place = {column: number for number, column in enumerate(asked_for)}
            values = values[:, [place[column] for column in columns]]
        return factors.get(unit, 1.0) * values

    def pending(self, slots: Slots, now: datetime, columns: tuple[str, ...] = ()) -> Floats:
        """The backlog at each slot's end. NaN where it is unknown, as when its source fails."""
        try:
            return self.read("backlog", slots, now, columns, measured_only=self._is_live)
        except UpmrdError as error:
            self._sources.warn(f"{error}; the work that ran stands in for the work that arrived")
            return np.full((slots.count, len(columns or self.roster.columns)), np.nan)

    def counts_machines(self, name: str) -> bool:
        return self.pool.table_of(name).unit in ("machines", "machine_hours")

    def fingerprint(self, name: str) -> str:
        return self._sources.reading_fingerprint(_role(name), self.pool.table_of(name))

    def refresh(self) -> None:
        pass


def _role(name: str) -> str:
    return "workload" if name == "load" else f"measured.{name}"
