"""Coincident charges in the books. A cycle's lines change until its month or season is over."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.bill import Line, coincident_line
from upmrd.model.coincident import PeakShares
from upmrd.model.errors import UpmrdError
from upmrd.model.plan import Totals
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, seconds_of, unix
from upmrd.records.books import Books
from upmrd.store.packing import pack
from upmrd.store.store import Store
from upmrd.tariffs.booked import TariffLog

# A season can last a year, and its peaks are announced some months after it.
RESTATED_FOR = timedelta(days=550)
_HOUR_SECONDS, _DAY_SECONDS = 3600, 86_400


def with_coincident(
    books: Books, charges: Sequence[PeakShares], grid_kwh: Floats, baseline_kwh: Floats
) -> Books:
    """The books with these charges in place of any that they had."""
    if not charges and not books.coincident:
        return books
    lines, baseline_lines = ([_line(one, books, kwh) for one in charges] for kwh in (grid_kwh, baseline_kwh))
    totals, baseline = _with_lines(books.totals, lines), _with_lines(books.baseline, baseline_lines)
    is_open = any(one.provisional for one in charges)
    return books.restated(
        totals, baseline, "coincident", is_open, coincident=lines, baseline_coincident=baseline_lines
    )


def _line(charge: PeakShares, books: Books, grid_kwh: Floats) -> Line:
    cycle = books.cycle.as_slots()
    line = coincident_line(charge, cycle, grid_kwh)
    began = seconds_of(books.booked_until) - 60 * cycle.minutes * books.slots
    if began > unix(cycle.start) and any(one.start < began for one in charge.windows or ()):
        return replace(line, remark=f"{line.remark}. Demand from before upmrd began is left out")
    return line


def _with_lines(totals: Totals, lines: Sequence[Line]) -> Totals:
    amount = float(sum(line.amount for line in lines))
    more = amount - totals.coincident_charge
    return replace(
        totals,
        coincident_charge=amount,
        demand_charge=totals.demand_charge + more,
        bill=totals.bill + more,
        profit=None if totals.profit is None else totals.profit - more,
    )


class Restater:
    """Works from each slot's stored power, as a season outlasts the time in which readings are revised."""

    def __init__(self, store: Store, tariffs: TariffLog) -> None:
        self._store, self._tariffs = store, tariffs
        self._looked_at: float | None = None

    def follow(self, current: Slots, now: datetime) -> None:
        """The current cycle each time, provisional ones hourly, and the others at start-up and daily."""
        last, seconds = self._looked_at, now.timestamp()
        is_new_hour, is_new_day = (
            last is None or last // one != seconds // one for one in (_HOUR_SECONDS, _DAY_SECONDS)
        )
        self._restate(current, now)
        if is_new_hour:
            for books in self._store.cycles.books_between(unix(now - RESTATED_FOR), unix(current.start)):
                if is_new_day or any(line.provisional for line in books.coincident):
                    self._restate(books.cycle.as_slots(), now)
        self._looked_at = seconds

    def _restate(self, cycle: Slots, now: datetime) -> None:
        if (old := self._tariffs.stored(cycle)) is None or (cycle.end <= now and not old.coincident):
            return
        try:
            charges = self._tariffs.feed.coincident(cycle, now).billed()
        except UpmrdError as error:
            self._tariffs.feed.sources.warn(f"{error}; the books keep the coincident peaks that they have")
            return
        if cycle.end <= now:
            fresh = {one.name: one for one in charges}
            charges = tuple(_revised(one, fresh.get(one.name)) for one in old.coincident)
        if pack(charges) == pack(old.coincident):
            return
        store = self._store
        with store.transaction():
            if books := store.cycles.books_at(unix(cycle.start)):
                rows = store.slots.rows("actual", unix(cycle.start), unix(cycle.end))
                if cycle.end <= now and len(rows) < books.slots:  # Past daemon.retention_days.
                    return
                power_kw = np.zeros((2, cycle.count))
                for start, row in rows.items():
                    power_kw[:, cycle.index(instant_of(start))] = (
                        row.power_kw or 0.0,
                        row.baseline_power_kw or 0.0,
                    )
                store.cycles.save_books(with_coincident(books, charges, *(power_kw * cycle.hours)))
            self._tariffs.save(cycle, replace(old, coincident=charges))


def _revised(old: PeakShares, new: PeakShares | None) -> PeakShares:
    """A cycle that has ended keeps its price, and keeps its peaks if the source has since lost them."""
    if new is None or (new.provisional and not old.provisional):
        return old
    return replace(new, per_peak_kw=old.per_peak_kw)
