"""Peaks that upmrd did not book in this cycle, but that its bill depends on."""

from dataclasses import replace

from upmrd.model.bill import with_peaks
from upmrd.model.errors import InputError
from upmrd.model.slots import Slots
from upmrd.model.tariff import PeakHistory, Tariff
from upmrd.model.text import suggestion
from upmrd.model.times import unix
from upmrd.records.books import BooksSummary
from upmrd.store.state import Store

# Enough for the longest ratchet, ten years, in weekly cycles.
_CYCLES_REMEMBERED = 530


class RecordedPeaks:
    """From the books of earlier cycles. Doing nothing has a history of its own."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._newest: list[BooksSummary] = []
        self._actual: PeakHistory = {}
        self._baseline: PeakHistory = {}

    def before(self, cycle: Slots, *, baseline: bool = False) -> PeakHistory:
        newest = self._store.cycles.books_before(unix(cycle.start), 1)
        if newest != self._newest:
            self._newest, self._actual, self._baseline = newest, {}, {}
            for books in self._store.cycles.books_before(unix(cycle.start), _CYCLES_REMEMBERED):
                self._actual = with_peaks(self._actual, books.billing_month, books.peaks_kw)
                self._baseline = with_peaks(self._baseline, books.billing_month, books.baseline_peaks_kw)
        return self._baseline if baseline else self._actual


def with_peak_so_far(tariff: Tariff, peak_kw: float | dict[str, float]) -> Tariff:
    """`peak_kw` is `control.peak_so_far_kw`: one figure for all demand charges, or one for each."""
    names = [charge.name for charge in tariff.demand_charges]
    by_name = peak_kw if isinstance(peak_kw, dict) else dict.fromkeys(names, peak_kw)
    for name in by_name.keys() - set(names):
        raise InputError(
            f"control.peak_so_far_kw: no demand charge is called {name!r}; {suggestion(name, names)}"
        )
    return replace(tariff, peaks_so_far_kw=by_name)
