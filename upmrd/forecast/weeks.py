"""History laid out by the week, and past weeks laid over a cycle that is to come."""

from datetime import datetime

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.slots import Slots
from upmrd.model.times import unix

HISTORY_WEEKS = 8
PAST_PERIODS = 4


def history_slots(grid: Slots, now: datetime, days: int) -> Slots:
    """That many whole days, and the whole slots since. Its start moves only once a day."""
    stop = grid.index(now)
    return grid.span(_midnight(grid, stop) - days * 1440 // grid.minutes, stop)


def fitted_part(history: Floats, slots: Slots) -> Slots:
    """The slots that control's forecasts are fitted to: those before the last midnight in UTC.

    So one fit serves a whole day, and a restart makes the same one. While any series has under a week of
    history, every slot counts.
    """
    count = _midnight(slots, slots.count)
    began = np.isnan(history).argmin(axis=0).max() if count > 0 and np.isnan(history[0]).any() else 0
    return slots.span(0, count) if count - began >= 7 * 1440 // slots.minutes else slots


def _midnight(grid: Slots, slot: int) -> int:
    return (slot * grid.minutes - (unix(grid.start) // 60 + slot * grid.minutes) % 1440) // grid.minutes


def with_last_day_again(values: Floats, slots: Slots) -> Floats:
    """Values for the first of the slots, made to reach the last by repeating their last day."""
    shape = max(slots.count - len(values), 0), *values.shape[1:]
    return np.concatenate([values, np.resize(values[-(1440 // slots.minutes) :], shape)])


def on_weekend(clock: Ints, per_day: int) -> Mask:
    """`clock` counts slots from 1970, which began on a Thursday."""
    return np.asarray((clock // per_day + 3) % 7 >= 5)


def by_week(history: Floats, slots: Slots) -> Floats:
    """By week (oldest first), slot of the week and series. The last week ends with the history.

    It follows the local clock, so a skipped hour is a gap and a repeated one keeps its second value.
    """
    offsets, per_week = slots.clock - slots.clock[-1] - 1, 7 * 1440 // slots.minutes
    has_data = ~np.isnan(history).all(axis=1)
    oldest = -int(offsets[has_data].min(initial=-1))
    count = min(-(-oldest // per_week), HISTORY_WEEKS)
    kept = (offsets >= -count * per_week) & (offsets < 0)
    grid = np.full((count * per_week, history.shape[1]), np.nan)
    grid[offsets[kept]] = history[kept]
    return grid.reshape(count, per_week, -1)


def past_period_of(weeks: Floats, offsets: Ints, number: int) -> Floats:
    """The latest run of weeks that is as long as the cycle, or for a higher `number` an earlier one.

    `offsets` are the cycle's slots on the local clock, from the end of the weeks. A run that reaches back
    past the oldest week goes on with the latest.
    """
    week, position = np.divmod(offsets, weeks.shape[1])
    stride = min(int(week[-1] - week[0]) + 1, max(len(weeks) // PAST_PERIODS, 1))
    return np.asarray(weeks[(week - week[-1] - 1 - number * stride) % len(weeks), position])
