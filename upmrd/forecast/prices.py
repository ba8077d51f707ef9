"""Filling in market prices that are not out yet."""

import numpy as np

from upmrd import tuning
from upmrd.forecast.weeks import on_weekend
from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots

HISTORY_DAYS = 28


def fill_prices(prices: Floats, slots: Slots) -> Floats:
    """Replace NaN by the usual price for that time of day, moved by how far the last known day was off.

    The usual price is the median over the last four weeks of prices, working days and weekends apart.
    At least one price must be known.
    """
    known = ~np.isnan(prices)
    per_day = 1440 // slots.minutes
    last = int(np.flatnonzero(known)[-1])
    recent = known & (np.arange(slots.count) > last - HISTORY_DAYS * per_day)
    clock = slots.clock
    time_of_day = clock % per_day
    weekend = on_weekend(clock, per_day)
    usual = np.full(slots.count, np.median(prices[recent]))
    for group in (time_of_day, time_of_day + per_day * weekend):
        medians = _medians(prices[recent], group[recent], 2 * per_day)[group]
        usual = np.where(np.isnan(medians), usual, medians)
    last_day = recent & (np.arange(slots.count) > last - per_day)
    hours_ahead = np.abs(np.arange(slots.count) - last) * slots.hours
    departure = np.median((prices - usual)[last_day]) * 0.5 ** (hours_ahead / tuning.PRICE_HALF_LIFE_HOURS)
    return np.where(known, prices, usual + departure)


def _medians(values: Floats, groups: np.ndarray, group_count: int) -> Floats:
    ordered = values[np.lexsort((values, groups))]
    counts = np.bincount(groups, minlength=group_count)
    firsts = np.cumsum(counts) - counts
    lower, upper = (
        np.clip(firsts + middle, 0, len(values) - 1) for middle in ((counts - 1) // 2, counts // 2)
    )
    return np.where(counts > 0, (ordered[lower] + ordered[upper]) / 2, np.nan)
