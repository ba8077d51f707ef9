"""The load of recent weeks with its gaps filled, and how fresh it is."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from upmrd.forecast.seasonal import daily_seasonal
from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots


@dataclass(frozen=True, eq=False)
class LoadHistory:
    """Whole slots up to now, from the first that has any data. `filled` is `measured` with gaps forecast.

    `fresh_until` ends the last slot in which any series was measured.
    """

    slots: Slots
    measured: Floats
    filled: Floats
    fresh_until: datetime | None


def with_silent_as_zero(series: Floats) -> Floats:
    """A tenant with no data at all has no load, unless nobody has any."""
    is_silent = np.isnan(series).all(axis=0)
    return series if is_silent.all() else np.where(is_silent, 0.0, series)


def with_gaps_filled(slots: Slots, history: Floats) -> LoadHistory:
    missing = np.isnan(history)
    if missing.all():
        return LoadHistory(slots.span(slots.count, slots.count), history[:0], history[:0], None)
    first = int(missing.argmin()) // missing.shape[1]
    slots, history, missing = slots.span(first, slots.count), history[first:], missing[first:]
    if not missing.any():
        return LoadHistory(slots, history, history, slots.end)
    filled, gappy = history.copy(), missing.any(axis=0)
    expected = daily_seasonal(history[:, gappy], slots).expected(slots)
    filled[:, gappy] = np.where(missing[:, gappy], expected, history[:, gappy])
    return LoadHistory(slots, history, filled, slots.at(np.flatnonzero(~missing.all(axis=1))[-1] + 1))
