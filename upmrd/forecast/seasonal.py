"""The seasonal forecast: a weekly pattern on the local clock, times a level that follows the trend."""

from dataclasses import dataclass

import numpy as np

from upmrd import tuning
from upmrd.forecast.weeks import by_week, fitted_part, on_weekend, past_period_of
from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.memo import memoised
from upmrd.model.slots import Slots

# Below this share of its usual value a series is down, unless it is so for more than that share of the time.
_OUTAGE_SHARE, _MOST_OUTAGES = 0.25, 0.1
_LONG_OUTAGE_DAYS, _DORMANT_SHARE = 3, 0.05


@dataclass(frozen=True, eq=False)
class Seasonal:
    """Arrays are by week (oldest first), slot of the week and series. The last week ends with the history."""

    end_clock: int
    pattern: Floats
    levels: Floats
    trend: Floats
    departures: Floats
    """Each value less the fitted one, at the latest level, without outliers; NaN where there was none."""
    seen: Floats
    """The values themselves, with outliers but without outages."""
    highest: Floats

    def expected(self, slots: Slots) -> Floats:
        """Fitted values within the history, and forecasts after it."""
        weeks, per_week, _ = self.departures.shape
        week, position = self._place(slots)
        ahead = (slots.clock - self.end_clock)[:, None] / per_week
        past = self.levels[np.clip(week, 0, weeks - 1)] + self.trend * (position[:, None] / per_week - 0.5)
        level = np.where(ahead < 0, past, self._level_after(ahead))
        return np.asarray(np.clip(self.pattern[position] * level, 0, self.highest))

    def realistic(self, slots: Slots) -> Floats:
        """The forecast with the latest weeks' departures repeated on it, as peaks decide a demand charge."""
        week, position = self._place(slots)
        repeated = len(self.departures) - 1 - (week - week[0]) % len(self.departures)
        departures = tuning.CYCLE_ERROR_FACTOR * np.nan_to_num(self.departures[repeated, position])
        return np.asarray(np.clip(self.expected(slots) + departures, 0, self.highest))

    def past_period(self, slots: Slots, number: int, weights: Floats) -> Floats:
        """Past weeks, bursts and all, with the forecast in their gaps.

        All are scaled alike, to the forecast's weighted total, so that series still peak together or apart.
        """
        # Weeks from before a series stopped are no guide to it.
        seen = np.where((_DORMANT_SHARE * self.levels > self.levels[-1])[:, None], np.nan, self.seen)
        expected, repeated = self.expected(slots), past_period_of(seen, slots.clock - self.end_clock, number)
        is_known = ~np.isnan(repeated)
        past, forecast = ((np.where(is_known, one, 0) @ weights).sum() for one in (repeated, expected))
        return np.where(is_known, repeated * min(forecast / (past or 1.0), tuning.MOST_GROWTH), expected)

    def band(self, weights: Floats) -> tuple[float, float]:
        """How far below and above the forecast the weighted total falls in one slot in ten."""
        seen = ~np.isnan(self.departures).all(axis=2)
        # A week or two ahead the level is uncertain too, by about as much as it has moved.
        drift = (self.levels - self.levels.mean(axis=0)) * self.pattern.mean(axis=0)
        errors = (np.nan_to_num(self.departures) + drift[:, None]) @ weights
        low, high = np.quantile(errors[seen], [0.1, 0.9]) if seen.any() else (0.0, 0.0)
        return min(float(low), 0.0), max(float(high), 0.0)

    def _level_after(self, weeks_ahead: Floats) -> Floats:
        damped = (1 - tuning.TREND_DAMPING ** np.maximum(weeks_ahead, 0)) / -np.log(tuning.TREND_DAMPING)
        return np.asarray(self.levels[-1] + self.trend * (0.5 + damped))

    def _place(self, slots: Slots) -> tuple[Ints, Ints]:
        weeks, per_week, _ = self.departures.shape
        return np.divmod(slots.clock - self.end_clock + weeks * per_week, per_week)


def fit_seasonal(history: Floats, slots: Slots) -> Seasonal:
    """`history` has a row for each slot, a column for each series, and NaN in its gaps."""
    per_day = 1440 // slots.minutes
    end_clock = int(slots.clock[-1]) + 1
    is_weekend = on_weekend(end_clock + np.arange(7 * per_day), per_day)
    weeks = _without_outages(_since_it_began(by_week(history, slots)))
    rough_levels = _levels(_without_outliers(weeks, _median(weeks)), _median(weeks), robust=True)
    usual = _median(_ratio(weeks, rough_levels[:, None])) * rough_levels[:, None]
    cleaned = _without_outliers(weeks, usual)
    levels = _levels(cleaned, _pattern(cleaned, rough_levels[:, None], is_weekend), robust=False)
    trend = _trend(levels)
    within_week = (np.arange(7 * per_day) / (7 * per_day) - 0.5)[:, None]
    level_at = np.maximum(levels[:, None] + trend * within_week, levels[:, None] / 2)
    pattern = _pattern(cleaned, level_at, is_weekend)
    departures = (_ratio(cleaned, level_at) - pattern) * np.minimum(levels[-1], tuning.MOST_GROWTH * level_at)
    highest = tuning.MOST_GROWTH * np.nan_to_num(np.minimum(cleaned, weeks)).max(axis=(0, 1))
    return Seasonal(end_clock, pattern, levels, trend, departures, weeks, highest)


def daily_seasonal(history: Floats, slots: Slots) -> Seasonal:
    """Fitted once a day, for use in every slot."""
    fitted = fitted_part(history, slots)
    return _remembered_fit(history[: fitted.count], fitted)


_remembered_fit = memoised(fit_seasonal)


def _quantile(values: Floats, share: float) -> Floats:
    """Along the first axis, ignoring NaN. NumPy's own loops in Python over the other axes."""
    ordered = np.sort(values, axis=0)
    place = share * np.maximum((~np.isnan(values)).sum(axis=0, keepdims=True) - 1, 0)
    below, above = (np.take_along_axis(ordered, way(place).astype(int), 0)[0] for way in (np.floor, np.ceil))
    return np.asarray((below + above) / 2)


def _median(values: Floats) -> Floats:
    return _quantile(values, 0.5)


def _ratio(values: Floats, base: Floats) -> Floats:
    return values / np.where(base > 0, base, np.nan)


def _since_it_began(weeks: Floats) -> Floats:
    """A week or more near zero at the start is no guide to a series that has since begun, so is a gap."""
    days = np.nan_to_num(weeks).reshape(7 * len(weeks), -1, weeks.shape[2])
    sizes = days.sum(axis=1)
    before = ~np.logical_or.accumulate(sizes >= _DORMANT_SHARE * _quantile(sizes, 0.95))
    is_gap = np.broadcast_to((before & (before.sum(axis=0) >= 7))[:, None], days.shape)
    return np.where(is_gap.reshape(weeks.shape), np.nan, weeks)


def _without_outages(weeks: Floats) -> Floats:
    """A fall to next to nothing says nothing of the load to come, if it is rare or long. It becomes a gap.

    A long one that has not ended is taken for a tenant that has stopped.
    """
    usual = _median(weeks)
    is_down = (weeks < _OUTAGE_SHARE * usual).reshape(-1, weeks.shape[2])
    if len(weeks) < 3 or not is_down.any():
        return weeks
    is_up = ((weeks >= _OUTAGE_SHARE * usual) & (usual > 0)).reshape(is_down.shape)
    slot = np.arange(len(is_up), dtype=np.int32)[:, None]
    began = np.maximum.accumulate(np.where(is_up, slot, -1))
    ended = np.minimum.accumulate(np.where(is_up, slot, len(slot))[::-1])[::-1]
    is_long = ended - began > _LONG_OUTAGE_DAYS * weeks.shape[1] / 7
    is_rare = (is_down & ~is_long).sum(axis=0) < _MOST_OUTAGES * is_up.sum(axis=0)
    is_outage = is_down & np.where(is_long, ended < len(slot), is_rare)
    return np.where(is_outage.reshape(weeks.shape), np.nan, weeks)


def _without_outliers(weeks: Floats, usual: Floats) -> Floats:
    distance = np.abs(weeks - usual).reshape(-1, weeks.shape[2])
    reach = tuning.OUTLIER_FACTOR * _quantile(distance, 0.95)
    # A series that is usually idle is all bursts, and two weeks are too few to say what is usual.
    keep_all = (np.nansum(usual.reshape(-1, weeks.shape[2]), axis=0) == 0) | (_weeks_with_data(weeks) < 3)
    return np.where(keep_all | np.isnan(usual), weeks, np.clip(weeks, usual - reach, usual + reach))


def _weeks_with_data(weeks: Floats) -> Ints:
    return np.asarray((~np.isnan(weeks)).any(axis=1).sum(axis=0))


def _levels(weeks: Floats, pattern: Floats, *, robust: bool) -> Floats:
    """Each week's size relative to the pattern. A week without data takes its neighbour's."""
    if robust:
        levels = _median(_ratio(weeks, pattern).swapaxes(0, 1))
        levels = np.where(levels > 0, levels, np.nan)
    else:
        seen = ~np.isnan(weeks)
        levels = _ratio(np.nansum(weeks, axis=1), (seen * pattern).sum(axis=1))
    for order in (range(1, len(levels)), range(len(levels) - 2, -1, -1)):
        for week in order:
            levels[week] = np.where(np.isnan(levels[week]), levels[week - order.step], levels[week])
    return np.nan_to_num(levels, nan=1.0)


def _trend(levels: Floats) -> Floats:
    """The median slope between weeks, shrunk towards none where the changes disagree."""
    if len(levels) < 3:
        return np.zeros(levels.shape[1])
    earlier, later = np.triu_indices(len(levels), 1)
    slope = _median((levels[later] - levels[earlier]) / (later - earlier)[:, None])
    doubt = tuning.TREND_DOUBT * np.diff(levels, axis=0).var(axis=0) / (len(levels) - 1)
    return np.asarray(slope * np.nan_to_num(_ratio(slope**2, slope**2 + doubt)))


def _pattern(values: Floats, levels: Floats, is_weekend: Mask) -> Floats:
    """Each slot of the week's mean, drawn towards its time of day's as far as the difference is noise.

    A week near zero is mostly noise once it is divided by its level, so it counts for little.
    """
    per_day = len(is_weekend) // 7
    weeks, size = _ratio(values, levels), np.nan_to_num(_ratio(levels, levels.mean(axis=0)))
    weights = ~np.isnan(weeks) * tuning.WEEKLY_FADE ** np.arange(len(weeks))[::-1, None, None] * size
    sums, counts = (np.nan_to_num(weeks) * weights).sum(axis=0), weights.sum(axis=0)
    weekly = _ratio(sums, counts)
    sums, counts = (amounts.reshape(7, per_day, -1) for amounts in (sums, counts))
    overall = np.nan_to_num(_ratio(sums.sum(axis=(0, 1)), counts.sum(axis=(0, 1))))
    daily = _ratio(sums.sum(axis=0), counts.sum(axis=0))
    daily = np.where(np.isnan(daily), overall, daily)
    smooth, sums, counts = np.tile(daily, (7, 1)), sums.reshape(weekly.shape), counts.reshape(weekly.shape)
    for days in (is_weekend, ~is_weekend):
        smooth[days] *= np.nan_to_num(
            _ratio(sums[days].sum(axis=0), (counts * smooth)[days].sum(axis=0)), nan=1.0
        )
    smooth *= np.nan_to_num(_ratio(_day_around(sums), _day_around(counts * smooth)), nan=1.0)
    noise = np.nansum((size * (weeks - weekly)) ** 2, axis=(0, 1)) / max(len(weeks) * (len(weeks) - 1), 1)
    trust = 1 - np.minimum(np.nan_to_num(_ratio(noise, np.nansum((weekly - smooth) ** 2, axis=0))), 1)
    return np.asarray(smooth + trust * np.nan_to_num(weekly - smooth))


def _day_around(week: Floats) -> Floats:
    """For each slot of the week, the sum over the 24 hours around it. Whole days would make steps."""
    per_day = len(week) // 7
    running = np.pad(week, ((per_day // 2 + 1, per_day // 2 - 1), (0, 0)), mode="wrap").cumsum(axis=0)
    return np.asarray(running[per_day:] - running[:-per_day])
