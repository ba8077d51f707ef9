"""The seasonal forecast: a weekly pattern on the local clock, times a level that follows the trend."""

from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.slots import Slots

HISTORY_WEEKS = 8
_WEEKLY_FADE = 0.85
_TREND_DAMPING = 0.9
_TREND_DOUBT = 0.3
# A value further from the pattern than this many times the 95th percentile is an outlier.
_OUTLIER_FACTOR = 2.5
# Below this share of its usual value a series is down, unless it is so for more than that share of the time.
_OUTAGE_SHARE, _MOST_OUTAGES = 0.25, 0.1
# The pattern has seen the values that it is judged on. On real load, later errors are this much larger.
_OUT_OF_SAMPLE_FACTOR = 1.4


@dataclass(frozen=True, eq=False)
class Seasonal:
    """Arrays are by week (oldest first), slot of the week and series. The last week ends with the history."""

    end_clock: int
    pattern: Floats
    levels: Floats
    trend: Floats
    departures: Floats
    """Each value less the fitted one, at the latest level, without outliers; NaN where there was none."""

    def expected(self, slots: Slots) -> Floats:
        """Fitted values within the history, and forecasts after it."""
        weeks, per_week, _ = self.departures.shape
        week, position = self._place(slots)
        ahead = (slots.clock - self.end_clock)[:, None] / per_week
        past = self.levels[np.clip(week, 0, weeks - 1)] + self.trend * (position[:, None] / per_week - 0.5)
        damped = (1 - _TREND_DAMPING ** np.maximum(ahead, 0)) / -np.log(_TREND_DAMPING)
        future = self.levels[-1] + self.trend * (0.5 + damped)
        return np.asarray(self.pattern[position] * np.maximum(np.where(ahead < 0, past, future), 0))

    def realistic(self, slots: Slots) -> Floats:
        """The forecast with the latest weeks' departures replayed on it, as peaks decide a demand charge."""
        week, position = self._place(slots)
        replayed = len(self.departures) - 1 - (week - week[0]) % len(self.departures)
        departures = _OUT_OF_SAMPLE_FACTOR * np.nan_to_num(self.departures[replayed, position])
        return np.asarray(np.maximum(self.expected(slots) + departures, 0))

    def band(self, weights: Floats) -> tuple[float, float]:
        """How far below and above the forecast the weighted total falls in one slot in ten."""
        seen = ~np.isnan(self.departures).all(axis=2)
        # A week or two ahead the level is uncertain too, by about as much as it has moved.
        drift = (self.levels - self.levels.mean(axis=0)) * self.pattern.mean(axis=0)
        errors = (np.nan_to_num(self.departures) + drift[:, None]) @ weights
        low, high = np.quantile(errors[seen], [0.1, 0.9]) if seen.any() else (0.0, 0.0)
        return min(float(low), 0.0), max(float(high), 0.0)

    def _place(self, slots: Slots) -> tuple[Ints, Ints]:
        weeks, per_week, _ = self.departures.shape
        return np.divmod(slots.clock - self.end_clock + weeks * per_week, per_week)


def fit_seasonal(history: Floats, slots: Slots) -> Seasonal:
    """`history` has a row for each slot, a column for each series, and NaN in its gaps."""
    per_day = 1440 // slots.minutes
    end_clock = int(slots.clock[-1]) + 1
    weeks = _without_outages(_by_week(history, slots.clock - end_clock, 7 * per_day))
    rough_levels = _levels(_without_outliers(weeks, _median(weeks)), _median(weeks), robust=True)
    usual = _median(_ratio(weeks, rough_levels[:, None])) * rough_levels[:, None]
    cleaned = _without_outliers(weeks, usual)
    levels = _levels(cleaned, _pattern(_ratio(cleaned, rough_levels[:, None]), per_day), robust=False)
    trend = _trend(levels)
    within_week = (np.arange(7 * per_day) / (7 * per_day) - 0.5)[:, None]
    level_at = np.maximum(levels[:, None] + trend * within_week, 0)
    relative = _ratio(cleaned, level_at)
    pattern = _pattern(relative, per_day)
    return Seasonal(end_clock, pattern, levels, trend, (relative - pattern) * levels[-1])


def _by_week(history: Floats, offsets: Ints, per_week: int) -> Floats:
    """Laid out by the local clock, so a skipped hour is a gap and a repeated one keeps its second value."""
    has_data = ~np.isnan(history).all(axis=1)
    oldest = -int(offsets[has_data].min(initial=-1))
    count = min(-(-oldest // per_week), HISTORY_WEEKS)
    kept = (offsets >= -count * per_week) & (offsets < 0)
    grid = np.full((count * per_week, history.shape[1]), np.nan)
    grid[offsets[kept]] = history[kept]
    return grid.reshape(count, per_week, -1)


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


def _without_outages(weeks: Floats) -> Floats:
    """A rare fall to next to nothing, once it is over, says nothing of the load to come. It becomes a gap."""
    usual = _median(weeks)
    is_down = (weeks < _OUTAGE_SHARE * usual).reshape(-1, weeks.shape[2])
    if len(weeks) < 3 or not is_down.any():
        return weeks
    is_up = ((weeks >= _OUTAGE_SHARE * usual) & (usual > 0)).reshape(is_down.shape)
    is_over = np.logical_or.accumulate(is_up[::-1])[::-1]
    is_rare = is_down.sum(axis=0) < _MOST_OUTAGES * is_up.sum(axis=0)
    return np.where((is_down & is_over & is_rare).reshape(weeks.shape), np.nan, weeks)


def _without_outliers(weeks: Floats, usual: Floats) -> Floats:
    distance = np.abs(weeks - usual).reshape(-1, weeks.shape[2])
    reach = _OUTLIER_FACTOR * _quantile(distance, 0.95)
    # A series that is usually idle is all bursts, and two weeks are too few to say what is usual.
    keep_all = (np.nansum(usual.reshape(-1, weeks.shape[2]), axis=0) == 0) | (len(weeks) < 3)
    return np.where(keep_all | np.isnan(usual), weeks, np.clip(weeks, usual - reach, usual + reach))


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
    doubt = _TREND_DOUBT * np.diff(levels, axis=0).var(axis=0) / (len(levels) - 1)
    return np.asarray(slope * np.nan_to_num(_ratio(slope**2, slope**2 + doubt)))


def _pattern(weeks: Floats, per_day: int) -> Floats:
    """Each slot of the week's mean, drawn towards its time of day's as far as the difference is noise."""
    weights = ~np.isnan(weeks) * _WEEKLY_FADE ** np.arange(len(weeks))[::-1, None, None]
    sums, counts = (np.nan_to_num(weeks) * weights).sum(axis=0), weights.sum(axis=0)
    weekly = _ratio(sums, counts)
    sums, counts = (amounts.reshape(7, per_day, -1) for amounts in (sums, counts))
    overall = np.nan_to_num(_ratio(sums.sum(axis=(0, 1)), counts.sum(axis=(0, 1))))
    daily = _ratio(sums.sum(axis=0), counts.sum(axis=0))
    daily = np.where(np.isnan(daily), overall, daily)
    day_sizes = np.nan_to_num(_ratio(sums.sum(axis=1), (counts * daily).sum(axis=1)), nan=1.0)
    smooth = (day_sizes[:, None] * daily).reshape(weekly.shape)
    noise = np.nansum((weeks - weekly) ** 2, axis=(0, 1)) / max(len(weeks) * (len(weeks) - 1), 1)
    trust = 1 - np.minimum(np.nan_to_num(_ratio(noise, np.nansum((weekly - smooth) ** 2, axis=0))), 1)
    return np.asarray(smooth + trust * np.nan_to_num(weekly - smooth))
