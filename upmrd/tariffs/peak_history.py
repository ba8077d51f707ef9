"""Peaks that upmrd did not book in this cycle, but that its bill depends on."""

from collections.abc import Sequence
from dataclasses import replace

from upmrd.model.bill import with_peaks
from upmrd.model.slots import Slots
from upmrd.model.tariff import PeakHistory, Tariff
from upmrd.model.text import suggestion
from upmrd.model.times import unix
from upmrd.store.store import Store

# Enough for the longest ratchet, ten years, in weekly cycles.
_CYCLES_REMEMBERED = 530


PeakSoFar = float | dict[str, float]
"""`control.peak_so_far_kw`: one figure for all demand charges, or one for each."""


class RecordedPeaks:
    """From the books of earlier cycles. The baseline has a history of its own."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._histories: dict[int, tuple[PeakHistory, PeakHistory]] = {}

    def before(self, cycle: Slots, *, baseline: bool = False) -> PeakHistory:
        if (start := unix(cycle.start)) not in self._histories:
            actual: PeakHistory = {}
            idle: PeakHistory = {}
            for books in self._store.cycles.books_before(start, _CYCLES_REMEMBERED):
                actual = with_peaks(actual, books.billing_month, books.peaks_kw)
                idle = with_peaks(idle, books.billing_month, books.baseline_peaks_kw)
            self._histories[start] = actual, idle
        return self._histories[start][baseline]

    def forget_after(self, cycle: Slots) -> None:
        """Call it when that cycle's books change."""
        start = unix(cycle.start)
        self._histories = {start: self._histories[start]} if start in self._histories else {}


def with_peak_so_far(tariff: Tariff, settings: Sequence[PeakSoFar]) -> Tariff:
    """`settings` are oldest first. Each charge takes the last that gives it a figure."""
    names = [charge.name for charge in tariff.demand_charges]
    by_name: dict[str, float] = {}
    for peak_kw in settings:
        by_name |= peak_kw if isinstance(peak_kw, dict) else dict.fromkeys(names, peak_kw)
    return replace(tariff, peaks_so_far_kw={name: by_name[name] for name in names if name in by_name})


def misnamed_peak(tariff: Tariff, peak_kw: PeakSoFar) -> str | None:
    """What is wrong, if `control.peak_so_far_kw` names a charge that the tariff lacks."""
    names = [charge.name for charge in tariff.demand_charges]
    for name in peak_kw if isinstance(peak_kw, dict) else ():
        if name not in names:
            return f"control.peak_so_far_kw: no demand charge is called {name!r}; {suggestion(name, names)}"
    return None
