"""The chance that each interval turns out to be one of the grid's peaks. docs/tariffs.md has the method.

Load is in logs, with a row for each local day and a column for each of its intervals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from upmrd import tuning
from upmrd.model.arrays import Floats, Ints
from upmrd.model.coincident import GridLoad, PeakPeriod

_FUTURES = 2000
_ERROR_DAYS, _LEAST_ERROR_DAYS, _OLDEST_ERROR_DAYS = 42, 7, 90
_TAIL_DEGREES = 4
_RECENT_DAYS, _YEARS_BACK, _WEEKS_ASIDE = 28, 3, 2
_MOST_DAYS_LATE = 2


@dataclass(frozen=True, eq=False)
class GridDays:
    first_day: int
    actual: Floats
    forecast: Floats

    @classmethod
    def of(cls, grid: GridLoad) -> "GridDays":
        per_day, clock = 1440 // grid.slots.minutes, grid.slots.clock
        first_day = int(clock[0]) // per_day
        cells = clock - first_day * per_day

        def by_day(load: Floats | None) -> Floats:
            table = np.full(-(-(cells[-1] + 1) // per_day) * per_day, np.nan)
            if load is not None:
                # Of an hour that a clock change repeats, the first is kept.
                table[cells[::-1]] = np.log(np.where(load > 0, load, np.nan))[::-1]
                # The hour that a clock change skips would spoil its day as an example.
                for skipped in np.setdiff1d(np.arange(cells[0], cells[-1]), cells, assume_unique=True):
                    table[skipped] = table[skipped - 1]
            return table.reshape(-1, per_day)

        return cls(first_day, by_day(grid.actual), by_day(grid.forecast))

    def seen(self, today: int, intervals_ended: int, last_forecast_day: int) -> "GridDays":
        """What was known then, from some years back up to tomorrow."""
        first_day = today - 365 * _YEARS_BACK - 60
        rows = np.arange(first_day, today + 2) - self.first_day
        actual, forecast = _rows(self.actual, rows), _rows(self.forecast, rows)
        actual[-2, intervals_ended:] = actual[-1] = forecast[last_forecast_day + 1 - first_day :] = np.nan
        return GridDays(first_day, actual, forecast)

    @cached_property
    def peaks(self) -> Floats:
        """NaN for a day that is not whole."""
        return np.asarray(self.actual.max(axis=1))

    @cached_property
    def weekday_effect(self) -> Floats:
        """By row, modulo 7."""
        peaks = pd.Series(self.peaks[-371:], np.arange(len(self.peaks))[-371:] % 7)
        effects = (peaks - peaks.rolling(7, center=True).mean()).groupby(level=0)
        return np.asarray(effects.sum() / (effects.count() + 2), dtype=float)


def peak_chances(grid: GridDays, period: PeakPeriod) -> Floats | None:
    """A row for each of the period's days, from the `seen` load. None if there is too little to judge by."""
    random = np.random.default_rng(0)
    today = len(grid.actual) - 2
    known = np.flatnonzero(~np.isnan(grid.actual[today - _MOST_DAYS_LATE :].ravel()))
    per_day = grid.actual.shape[1]
    first_unknown = (today - _MOST_DAYS_LATE) * per_day + (int(known[-1]) + 1 if len(known) else 0)
    near = _near_days(grid, first_unknown, grid.forecast, random)
    if near is None:
        near = _near_days(grid, first_unknown, np.full_like(grid.forecast, np.nan), random)
    if near is None:
        return None
    rows, first_near = np.array(period.days) - grid.first_day, first_unknown // per_day
    is_past, is_far = rows < first_near, rows > today + 1
    is_near = ~is_past & ~is_far
    past, near_peaks = np.nan_to_num(_rows(grid.actual, rows[is_past]), nan=-np.inf), near.max(axis=2)
    peaks = np.empty((_FUTURES, len(rows)))
    peaks[:, is_past] = past.max(axis=1, initial=-np.inf)
    peaks[:, is_near] = near_peaks[:, rows[is_near] - first_near]
    peaks[:, is_far] = _far_peaks(grid, rows[is_far], near_peaks[:, -1], random)
    is_peak = period.billed(peaks)
    usual, by_day = _usual_hours(grid, rows[is_far]), is_peak.mean(axis=0)
    chances = np.outer(by_day * is_far, usual)
    chances[np.flatnonzero(is_past), past.argmax(axis=1)] = by_day[is_past]
    for day in np.flatnonzero(is_near):
        highest = near[is_peak[:, day], rows[day] - first_near].argmax(axis=1)
        chances[day] = np.bincount(highest, minlength=per_day) / _FUTURES
        coming = slice(max(first_unknown - rows[day] * per_day, 0), None)
        if usual[coming].any():
            spread = chances[day, coming].sum() * usual[coming] / usual[coming].sum()
            chances[day, coming] += tuning.ODD_HOUR_SHARE * (spread - chances[day, coming])
    return chances


def _near_days(
    grid: GridDays, first_unknown: int, forecast: Floats, random: np.random.Generator
) -> Floats | None:
    """By future, day and interval, up to tomorrow: a guess, plus errors like those that it lately made."""
    per_day = grid.actual.shape[1]
    first, column = divmod(first_unknown, per_day)
    days = np.arange(first - 1, len(grid.actual))
    as_then = days - np.arange(_OLDEST_ERROR_DAYS)[:, None]
    guesses = _guesses(grid, forecast, as_then)
    errors = (grid.actual[as_then] - guesses).reshape(len(as_then), -1)
    latest, later = errors[:, per_day + column - 1], errors[:, per_day + column :]
    # A guess that is far from the last week's peaks tends to overshoot.
    last_week = pd.Series(grid.peaks).rolling(7, min_periods=1).mean().to_numpy()[as_then[:, :1]]
    signs = np.column_stack([latest, guesses[:, -2:].max(axis=2) - last_week])
    examples = np.flatnonzero(~np.isnan(later).any(axis=1))[:_ERROR_DAYS]
    guess = guesses[0].ravel()[per_day + column :]
    if len(examples) < _LEAST_ERROR_DAYS or np.isnan(guess).any():
        return None
    usable = np.flatnonzero(~np.isnan(signs[0]))[: len(examples) // _LEAST_ERROR_DAYS]
    terms = np.column_stack([np.ones(len(signs)), np.nan_to_num(signs[:, usable])])
    slopes = np.linalg.lstsq(terms[examples], later[examples], rcond=1e-4)[0]
    residuals = later[examples] - terms[examples] @ slopes
    scales = (_TAIL_DEGREES - 2) / random.chisquare(_TAIL_DEGREES, (_FUTURES, 1))
    mixes = random.standard_normal((_FUTURES, _ERROR_DAYS))[:, : len(examples)]
    mixes *= np.sqrt(scales / (len(examples) - 2 * terms.shape[1]))
    futures = np.empty((_FUTURES, column + len(guess)))
    futures[:, :column] = np.nan_to_num(grid.actual[first, :column], nan=-np.inf)
    futures[:, column:] = guess + terms[0] @ slopes + mixes @ residuals
    return futures.reshape(_FUTURES, -1, per_day)


def _guesses(grid: GridDays, forecast: Floats, days: Ints) -> Floats:
    """A day with no forecast is like the last that has one, or else the first of its row, which is over.

    Every row of `days` is guessed in the same way as the first.
    """
    has_forecast = ~np.isnan(forecast[days[0]]).any(axis=1)
    like = days[:, np.maximum.accumulate(np.where(has_forecast, np.arange(len(has_forecast)), 0))]
    like[:, 0] -= ~has_forecast[0]  # Its own load would leave no error to learn from.
    guesses = np.where(np.logical_or.accumulate(has_forecast)[:, None], forecast[like], grid.actual[like])
    return np.asarray(guesses + (grid.weekday_effect[days % 7] - grid.weekday_effect[like % 7])[..., None])


def _far_peaks(grid: GridDays, rows: Ints, tomorrow: Floats, random: np.random.Generator) -> Floats:
    """Each future's daily peaks, after those of the same weeks in an earlier year or else of recent weeks."""
    peaks, days = grid.peaks, np.append(len(grid.peaks) - 1, rows)
    last = int(np.flatnonzero(~np.isnan(peaks))[-1])
    recent = np.arange(last + 1 - _RECENT_DAYS, last + 1)
    shifts = 7 * np.arange(-_WEEKS_ASIDE, _WEEKS_ASIDE + 1)[:, None]
    lately = peaks[recent[(days + shifts - recent[0]) % _RECENT_DAYS]]
    lately = np.where(np.isnan(lately), np.nanmean(peaks[recent]), lately)
    examples = []
    for years in range(1, _YEARS_BACK + 1):
        earlier = _rows(peaks, days + shifts - 364 * years)
        growth = peaks[-365:] - _rows(peaks, np.arange(len(peaks))[-365:] - 364 * years)
        if np.isnan(earlier).mean() < 0.5:
            growth = growth[~np.isnan(growth)]
            earlier += growth.sum() / (len(growth) + _RECENT_DAYS)
            examples.append(np.where(np.isnan(earlier), lately, earlier))
    choices = np.vstack(examples or [lately])
    futures = choices[np.arange(_FUTURES) % len(choices)] + tuning.GRID_LEVEL_DOUBT * random.standard_t(
        _TAIL_DEGREES, (_FUTURES, 1)
    )
    return np.asarray(
        futures[:, 1:] + np.outer(tomorrow - futures[:, 0], tuning.GRID_PERSISTENCE ** (rows - days[0]))
    )


def _usual_hours(grid: GridDays, far_rows: Ints) -> Floats:
    """Where in the day the higher days have peaked, lately and at this time of earlier years."""
    whole, per_day = np.flatnonzero(~np.isnan(grid.peaks)), grid.actual.shape[1]
    seasonal = np.intersect1d(whole, far_rows - 364 * np.arange(1, _YEARS_BACK + 1)[:, None])
    counts = np.zeros(per_day)
    for days in (whole[-_RECENT_DAYS:], seasonal):
        higher = days[np.argsort(-grid.peaks[days])[: (len(days) + 1) // 2]]
        counts += np.bincount(grid.actual[higher].argmax(axis=1), minlength=per_day)
    hours_apart = np.abs(np.arange(per_day) - np.arange(per_day)[:, None]) * 24 / per_day
    smooth = counts @ np.where(hours_apart <= 2, 0.25**hours_apart, 0)
    return np.asarray(smooth / smooth.sum())


def _rows(table: Floats, rows: Ints) -> Floats:
    """NaN for those that the table lacks."""
    found = table[np.clip(rows, 0, len(table) - 1)]
    found[(rows < 0) | (rows >= len(table))] = np.nan
    return found
