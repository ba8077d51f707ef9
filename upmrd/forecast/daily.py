"""Forecasting what follows the sun rather than the working week: solar power and the grid's carbon."""

from dataclasses import dataclass

import numpy as np

from upmrd import tuning
from upmrd.forecast.weeks import by_week, past_period_of
from upmrd.model.arrays import Floats, Ints, Mask, quantiles
from upmrd.model.slots import Slots
from upmrd.model.times import unix

# Long enough to average out the weather, and short enough to follow the seasons.
_USUAL_DAYS = 14
# At dawn and dusk a little light is a large share of the usual, and tells nothing of the sky.
_TELLING_SHARE = 0.1
_MOST_KEPT_AN_HOUR = 0.98


@dataclass(frozen=True, eq=False)
class DailyForecast:
    """`usual` is the mean at each time of day in UTC, as the sun keeps no summer time."""

    slots: Slots
    past: Floats
    usual: Floats

    @classmethod
    def of(cls, past: Floats, slots: Slots, *, unseen_is_zero: bool = False) -> "DailyForecast":
        """`past` has NaN in its gaps, and some value. Times of day with none are 0, or else interpolated."""
        per_day, known = 1440 // slots.minutes, np.flatnonzero(~np.isnan(past))
        known = known[known > known[-1] - _USUAL_DAYS * per_day]
        times = _times_of_day(slots)[known]
        counts, sums = np.bincount(times, None, per_day), np.bincount(times, past[known], per_day)
        seen = np.flatnonzero(counts + unseen_is_zero)
        return cls(
            slots,
            past,
            np.interp(np.arange(per_day), seen, sums[seen] / np.maximum(counts[seen], 1), period=per_day),
        )

    def expected(self, slots: Slots) -> Floats:
        return self.usual[_times_of_day(slots)]

    def past_period(self, slots: Slots, number: int) -> Floats:
        """Real days, dull ones included, from the same weeks as that period's load."""
        weeks = by_week(self.past[:, None], self.slots)[..., 0]
        values = past_period_of(weeks, slots.clock - self.slots.clock[-1] - 1, number)
        return np.where(np.isnan(values), self.expected(slots), values)

    @property
    def always_lacks_some_time(self) -> bool:
        """Over two days or more."""
        known, per_day = np.flatnonzero(~np.isnan(self.past)), len(self.usual)
        return known[-1] - known[0] >= 2 * per_day and len(np.unique(known % per_day)) < per_day

    def shortfall_of(self, told: Floats) -> float:
        """The share of another forecast of the same slots by which they rarely fell short."""
        telling = self._telling(told)
        errors = 1 - self.past[telling] / told[telling]
        return float(quantiles(errors, [tuning.RARE_QUANTILE])[0]) if len(errors) else 0.0

    def ahead(self, slots: Slots) -> tuple[Floats, float]:
        """The forecast, and the share of the usual by which a slot rarely falls short of its last one.

        The latest departure from the usual is expected to last as long as departures lately have.
        """
        usual = self.expected(self.slots)
        told = np.flatnonzero(self._telling(usual))
        if len(told) < 2:
            return self.expected(slots), 1.0
        errors, gaps = self.past[told] / usual[told] - 1, np.diff(told)
        earlier, later = errors[:-1][gaps == 1], errors[1:][gaps == 1]
        kept = float(earlier @ later) / max(float(earlier @ earlier), 1e-9)
        kept = min(max(kept, 0.0), _MOST_KEPT_AN_HOUR**slots.hours)
        age = np.maximum(np.arange(slots.count) + self.slots.index(slots.start) - told[-1], 0)
        forecast = np.minimum(self.expected(slots) * (1 + errors[-1] * kept**age), np.nanmax(self.past))
        shortfall = quantiles(kept**gaps * errors[:-1] - errors[1:], [tuning.RARE_QUANTILE])[0]
        return forecast, max(float(shortfall), 0.0)

    def _telling(self, forecast: Floats) -> Mask:
        """The past slots in which a reading can be held against that forecast of them."""
        return np.asarray(~np.isnan(self.past) & (forecast > max(_TELLING_SHARE * self.usual.max(), 0)))


def _times_of_day(slots: Slots) -> Ints:
    return (unix(slots.start) // (60 * slots.minutes) + np.arange(slots.count)) % (1440 // slots.minutes)
