"""The peak that the books cannot show yet, as they wait for the load while the meter goes on."""

from datetime import datetime

import numpy as np

from upmrd.books.accountant import Accountant
from upmrd.model.bill import metered_peak_kw
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, unix
from upmrd.records.peaks import UnbookedPeak
from upmrd.sources.feeds import Feeds
from upmrd.sources.recent import moved_to


def unbooked_peak(feeds: Feeds, accountant: Accountant, cycle: Slots, now: datetime) -> UnbookedPeak:
    assert feeds.store
    booked_until, grid_kwh = instant_of(feeds.store.checkpoints.bounds()[1]), np.zeros(cycle.count)
    first, stop = max(cycle.index(booked_until), 0), cycle.index(now)
    if first < stop and (meter := feeds.meters.get("power")):
        power_kw = moved_to(cycle.span(first, stop), *meter.past(cycle, now))
        grid_kwh[first:stop] = np.nan_to_num(power_kw) * cycle.hours
    tariff, peaks_kw = accountant.current_tariff(cycle, now), {}
    for charge in tariff.demand_charges:
        read_kw = metered_peak_kw(grid_kwh, cycle, charge.window, charge.interval_minutes)
        peaks_kw[charge.name] = max(read_kw, tariff.peaks_so_far_kw.get(charge.name, 0.0))
    return UnbookedPeak(
        cycle_start=unix(cycle.start), peak_kw=grid_kwh.max() / cycle.hours, peaks_kw=peaks_kw
    )
