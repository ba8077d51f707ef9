"""The next day or so of load: the seasonal forecast, corrected by how far off it has lately been."""

from dataclasses import dataclass

import numpy as np

from upmrd import tuning
from upmrd.forecast.seasonal import fit_seasonal
from upmrd.forecast.weeks import fitted_part
from upmrd.model.arrays import Floats, Ints, quantiles
from upmrd.model.memo import memoised
from upmrd.model.slots import Slots

_LEAST_SAMPLES = 72
_NEAR_HOURS = _LATELY_HOURS = 3
_ERROR_WITHOUT_HISTORY = 0.15


@dataclass(frozen=True, eq=False)
class PastErrors:
    """What came less what was forecast, for each slot of a step: by past forecast, step and series.

    The same object serves for an hour, so what is worked out from it can be remembered.
    """

    values: Floats


@dataclass(frozen=True, eq=False)
class ShortTerm:
    """`expected` is by slot and series. `errors` are of forecasts made at about this time of day."""

    expected: Floats
    errors: PastErrors
    fitted: Slots


@dataclass(frozen=True, eq=False)
class _Regression:
    """For each series and step, the departure that follows the latest ones. Those beyond `reach` are cut."""

    coefficients: Floats
    reach: Floats
    far: Floats
    """A mean departure over a few hours that is rare, or else large beside the whole load."""
    hours_before_fit: Ints
    errors: Floats
    """As in `PastErrors`, of a forecast made at each of those hours."""


def forecast_short_term(history: Floats, slots: Slots, widths: Ints, *, refits: bool = True) -> ShortTerm:
    """Forecast steps of `widths` slots after `history`, which has no gaps."""
    fitted, count, per_hour = fitted_part(history, slots), int(widths.sum()), 60 // slots.minutes
    usual, regression = _fit(history[: fitted.count], fitted, widths)
    lately = slice(slots.count - _LATELY_HOURS * per_hour, slots.count)
    if refits and regression and (abs((history[lately] - usual[lately]).mean(axis=0)) > regression.far).any():
        # The load may have changed for good, and waiting for the next day's fit could set a peak.
        fitted = slots.span(0, slots.count - (slots.count - fitted.count) % per_hour)
        usual, regression = _fit(history[: fitted.count], fitted, widths)
    last_day = slice(max(slots.count - 24 * per_hour, 0), slots.count)
    expected, departures = usual[slots.count :][:count], history[last_day] - usual[last_day]
    if regression is None:
        fading = 0.8 ** (np.arange(1, count + 1) * slots.hours)
        expected = np.maximum(expected + fading[:, None] * departures[-1], 0)
        spread = _ERROR_WITHOUT_HISTORY * np.linspace(-2, 2, 9)
        return ShortTerm(expected, PastErrors(spread[:, None, None] * expected[widths.cumsum() - 1]), fitted)
    tame = _running(np.clip(departures, -regression.reach, regression.reach))
    features = _features(tame, np.array([len(departures)]), widths, per_hour)
    # The latest slot keeps its outlier: a surge that has just begun may well go on.
    features[..., 0] = departures[-1, :, None, None]
    corrections = np.repeat((features @ regression.coefficients)[..., 0, 0].T, widths, axis=0)
    errors = _errors_near(regression, (slots.count - fitted.count) // per_hour)
    return ShortTerm(np.maximum(expected + corrections, 0), errors, fitted)


@memoised
def _errors_near(regression: _Regression, hours_since_fit: int) -> PastErrors:
    apart = (regression.hours_before_fit + hours_since_fit) % 24
    return PastErrors(regression.errors[np.minimum(apart, 24 - apart) <= _NEAR_HOURS])


def error_paths(errors: Floats, widths: Ints, shares: Floats) -> Floats:
    """For each share, errors by step whose running total is that quantile of the real running totals.

    Running totals are what a backlog has to absorb, so they matter more than each step's own spread.
    """
    totals = quantiles((errors * widths).cumsum(axis=1), shares)
    totals[:, 1:] -= totals[:, :-1]
    return totals / widths


@memoised
def _fit(history: Floats, slots: Slots, widths: Ints) -> tuple[Floats, _Regression | None]:
    """The seasonal values, on to the end of the next day's last forecast. A regression needs some days."""
    per_hour, count = 60 // slots.minutes, int(widths.sum())
    usual = fit_seasonal(history, slots).expected(slots.span(0, slots.count + 25 * per_hour + count))
    origins = np.arange(slots.count, 24 * per_hour, -per_hour)[::-1]
    origins = origins[origins + count <= slots.count]
    if len(origins) < _LEAST_SAMPLES:
        return usual, None
    departures, firsts = history - usual[: slots.count], widths.cumsum() - widths
    reach = 3 * np.quantile(np.abs(departures), 0.95, axis=0)
    tame = _running(np.clip(departures, -reach, reach))
    features = _features(tame, origins, widths, per_hour)
    coefficients = _regress(features, _means(tame, origins, firsts, widths))
    running = _running(departures)
    errors = _means(running, origins, firsts, widths) - (features @ coefficients)[..., 0]
    errors = np.ascontiguousarray(tuning.DAY_ERROR_FACTOR * errors.T)
    span = np.array([_LATELY_HOURS * per_hour])
    rare = quantiles(abs(_means(running, origins, -span, span)[:, 0].T), [tuning.RARE_QUANTILE])[0]
    far = np.minimum(rare, tuning.LARGE_SHIFT * history.mean(axis=0).sum())
    return usual, _Regression(coefficients, reach, far, (slots.count - origins) // per_hour, errors)


def _running(values: Floats) -> Floats:
    """By series, the sum before each slot and after the last."""
    sums = np.zeros((values.shape[1], len(values) + 1))
    values.T.cumsum(axis=1, out=sums[:, 1:])
    return sums


def _means(running: Floats, origins: Ints, firsts: Ints, lengths: Ints) -> Floats:
    """By series, span and origin. Each span starts at `firsts` slots from the origin."""
    before, after = (running.take(origins + edge[:, None], axis=1) for edge in (firsts, firsts + lengths))
    return np.asarray((after - before) / lengths[:, None])


def _features(running: Floats, origins: Ints, widths: Ints, per_hour: int) -> Floats:
    """By series, step and origin: the mean of the last slot, three hours and day, and the step's last day."""
    firsts, per_day = widths.cumsum() - widths, 24 * per_hour
    spans = np.array([1, 3 * per_hour, per_day])
    features = np.empty((len(running), len(widths), len(origins), len(spans) + 1))
    features[..., :-1] = _means(running, origins, -spans, spans).swapaxes(1, 2)[:, None]
    features[..., -1] = _means(running, origins, firsts + -(firsts + widths) // per_day * per_day, widths)
    return features


def _regress(features: Floats, targets: Floats) -> Floats:
    transposed = features.swapaxes(-1, -2)
    normal = transposed @ features
    ridge = 1e-3 * np.trace(normal, axis1=-2, axis2=-1)[..., None, None] + 1e-9
    return np.asarray(
        np.linalg.solve(normal + ridge * np.eye(normal.shape[-1]), transposed @ targets[..., None])
    )
