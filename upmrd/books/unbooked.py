"""The peak that the books cannot show yet, as they wait for the load while the meter goes on."""

from datetime import datetime

import numpy as np

from upmrd.books.accountant import Accountant
from upmrd.model.bill import compute_bill
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, unix
from upmrd.records.peaks import UnbookedPeak
from upmrd.sources.feeds import Feeds
from upmrd.sources.recent import moved_to


def unbooked_peak(feeds: Feeds, accountant: Accountant, cycle: Slots, now: datetime) -> UnbookedPeak:
    state, grid_kwh = accountant.site_state(), np.zeros(cycle.count)
    first, stop = max(cycle.index(instant_of(state.booked_until)), 0), cycle.index(now)
    if first < stop and (meter := feeds.meters.get("power")):
        power_kw = moved_to(cycle.span(first, stop), *meter.past(cycle, now))
        grid_kwh[first:stop] = np.nan_to_num(power_kw) * cycle.hours
    peaks_kw = compute_bill(accountant.tariff(state, cycle, now), grid_kwh).peaks_kw
    return UnbookedPeak(
        cycle_start=unix(cycle.start), peak_kw=grid_kwh.max() / cycle.hours, peaks_kw=dict(peaks_kw)
    )
