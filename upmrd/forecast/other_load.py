"""Forecasting what else the site draws. It is negative where it generates, or the model overstates it."""

from dataclasses import dataclass

import numpy as np

from upmrd import tuning
from upmrd.forecast.seasonal import Seasonal, daily_seasonal, fit_seasonal
from upmrd.forecast.weeks import fitted_part
from upmrd.model.arrays import Floats, quantiles
from upmrd.model.slots import Slots

_MEMORY_HOURS = 24
_MOST_KEPT_AN_HOUR = 0.98


@dataclass(frozen=True, eq=False)
class OtherLoadAround:
    """The past with its gaps filled, the forecast, and how far above that each slot rarely comes.

    All are less solar, but `usual_kw`, the next slot's other load by the weekly pattern alone.
    """

    past_kw: Floats
    ahead_kw: Floats
    surprise_kw: Floats
    usual_kw: float
    solar_kw: Floats | None = None


@dataclass(frozen=True, eq=False)
class OtherLoadForecast:
    """The seasonal forecast of how far the load is above `floor_kw`, as that takes no negative values."""

    slots: Slots
    past_kw: Floats
    floor_kw: float
    seasonal: Seasonal

    @classmethod
    def of(cls, past_kw: Floats, slots: Slots, *, daily: bool = False) -> "OtherLoadForecast":
        """`past_kw` has NaN in its gaps, and at least one value. A `daily` fit is made once a day."""
        fitted = fitted_part(past_kw[:, None], slots) if daily else slots
        floor_kw = 2 * min(float(np.nanmin(past_kw[: fitted.count])), 0.0)
        fit = daily_seasonal if daily else fit_seasonal
        return cls(slots, past_kw, floor_kw, fit(past_kw[:, None] - floor_kw, slots))

    def expected(self, slots: Slots) -> Floats:
        return self.seasonal.expected(slots)[:, 0] + self.floor_kw

    def realistic(self, slots: Slots) -> Floats:
        """With the same weeks' departures as the load's forecast, so that their peaks meet as they did."""
        return self.seasonal.realistic(slots)[:, 0] + self.floor_kw

    def past_period(self, slots: Slots, number: int) -> Floats:
        return self.seasonal.past_period(slots, number, np.ones(1))[:, 0] + self.floor_kw

    def next_slots(self, count: int) -> tuple[Floats, float]:
        """The forecast, and how far above it the first slot could come.

        The latest error is expected to last as long as errors lately have.
        """
        slots, errors = self.slots, self.past_kw - self.expected(self.slots)
        last = int(np.flatnonzero(~np.isnan(errors))[-1])
        pairs = np.flatnonzero(~np.isnan(errors[:-1] + errors[1:]))
        weights = np.exp((pairs - last) * slots.hours / _MEMORY_HOURS)
        earlier, later = errors[pairs], errors[pairs + 1]
        kept = float(weights @ (earlier * later)) / max(float(weights @ earlier**2), 1e-9)
        kept = min(max(kept, 0.0), _MOST_KEPT_AN_HOUR**slots.hours)
        fading = kept ** (np.arange(count) + slots.count - last)
        surprise_kw = float(quantiles(np.append(later - kept * earlier, 0.0), [tuning.RARE_QUANTILE])[0])
        ahead = slots.span(slots.count, slots.count + count)
        return self.expected(ahead) + errors[last] * fading, tuning.DAY_ERROR_FACTOR * max(surprise_kw, 0.0)
