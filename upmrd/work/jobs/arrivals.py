"""The machines that jobs which have yet to come will take, if they come as in the last weeks."""

from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots
from upmrd.model.times import unix

MOST_DAYS = 28
_HOURS_IN_WEEK = 168


@dataclass(frozen=True, eq=False)
class JobArrivals:
    """Work comes by the hour of the week, counted from the horizon's start, and lasts as jobs have lasted."""

    horizon: Slots
    by_hour: Floats
    lasting: Floats

    @classmethod
    def of(cls, runs: Floats, horizon: Slots) -> "JobArrivals":
        """The `runs` have a row each for when past jobs came, their seconds and their machines."""
        start = unix(horizon.start)
        recent = (start - MOST_DAYS * 86_400 <= runs[0]) & (runs[0] < start)
        came, seconds, machines = (row[recent] for row in runs)
        if not (work := machines * seconds).any():
            return cls(horizon, np.zeros(_HOURS_IN_WEEK), np.zeros(horizon.count))
        days = max((start - came.min()) / 86_400, 1.0)
        hour = np.floor((came - start) / 3600).astype(np.int64) % _HOURS_IN_WEEK
        by_day_and_hour = np.bincount(hour, work, _HOURS_IN_WEEK).reshape(7, 24)
        by_hour = by_day_and_hour.sum(axis=0) / 3600 / days
        by_day = by_day_and_hour.sum(axis=1) * 7 / work.sum() if days >= 7 else np.ones(7)
        # A job comes half-way through its slot, on average.
        ends = np.minimum(seconds / (60 * horizon.minutes) + 0.5, horizon.count)
        whole = ends.astype(np.int64)
        ending, parts = (
            np.bincount(whole, one, horizon.count + 1) for one in (machines, machines * (ends - whole))
        )
        lasting = (ending[::-1].cumsum()[::-1][1:] + parts[:-1]) * horizon.hours
        lasting[0] -= machines.sum() * horizon.hours / 2
        return cls(horizon, np.outer(by_day, by_hour).ravel(), lasting * 3600 / work.sum())

    def machines(self, slots_later: int = 0) -> Floats:
        """In each slot of the horizon, if that began so much later."""
        count = self.horizon.count
        hours = ((slots_later + np.arange(count)) * self.horizon.hours).astype(np.int64)
        return np.convolve(self.by_hour[hours % _HOURS_IN_WEEK], self.lasting)[:count]
