"""The headline figures of the cycle so far, for the page, the API and the metrics alike."""

from datetime import datetime

from upmrd.model.times import unix
from upmrd.records.books import Books
from upmrd.records.status import Figures
from upmrd.service.runtime import Runtime
from upmrd.tariffs.caps import CapEvents


def figures_of(runtime: Runtime, books: Books | None, caps: CapEvents, now: datetime) -> Figures:
    """`books` are the current cycle's."""
    unbooked = runtime.store().notes.unbooked_peak.read()
    highest_kw, peaks_kw = ([books.highest_kw[0]], dict(books.peaks_kw)) if books else ([], {})
    is_current = unbooked and unbooked.cycle_start == unix(runtime.agreements().cycle_at(now).start)
    if unbooked and is_current and not runtime.settings.daemon.shadow:
        highest_kw += filter(None, (unbooked.peak_kw, *unbooked.peaks_kw.values()))
        peaks_kw |= {name: kw for name, kw in unbooked.peaks_kw.items() if kw > peaks_kw.get(name, 0.0)}
    return Figures(
        saving=books.saving if books else None,
        reward=books.totals.reward if books else None,
        bill=books.totals.bill if books else None,
        peak_kw=max(highest_kw, default=None),
        peaks_kw=peaks_kw,
        cap_missed_kw=max((one.missed_by_kw or 0.0 for one in caps.lately_missed()), default=0.0),
        cap_at_risk_kw=max(((one.forecast_kw or 0.0) - one.cap_kw for one in caps.at_risk()), default=0.0),
    )
