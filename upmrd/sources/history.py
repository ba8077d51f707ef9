"""The load of recent weeks with its gaps filled, and how fresh it is."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from upmrd.forecast.seasonal import daily_seasonal
from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots
from upmrd.sources.feeds import Feeds


@dataclass(frozen=True, eq=False)
class LoadHistory:
    """Whole slots up to now, from the first that has any data. `filled` is `measured` with gaps forecast.

    `fresh_until` ends the last slot in which any series was measured.
    """

    slots: Slots
    measured: Floats
    filled: Floats
    fresh_until: datetime | None


def read_history(feeds: Feeds, cycle: Slots, now: datetime) -> LoadHistory:
    return _with_gaps_filled(*feeds.load.kept.history(cycle, now))


def remembered_history(feeds: Feeds, cycle: Slots, now: datetime) -> LoadHistory | None:
    """What the source last gave, so that a short outage does not release the backlog and set a peak."""
    recent = _with_gaps_filled(*feeds.load.kept.remembered(cycle, now))
    return recent if recent.fresh_until else None


def _with_gaps_filled(slots: Slots, history: Floats) -> LoadHistory:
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
