"""The futures that a slot's decision has to be good for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from upmrd import tuning
from upmrd.control.snapshot import Demand, PoolSnapshot
from upmrd.forecast.short_term import PastErrors, error_paths, forecast_short_term
from upmrd.model.arrays import Floats, Ints, Mask, quantiles, row_sums
from upmrd.model.errors import SourceError
from upmrd.model.memo import memoised
from upmrd.model.slots import Slots

_LIKELY, _CAUTIOUS = 1, 2
LEAST_HOURS_AHEAD, HOURS_PAST_DEADLINE = 24, 12


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Requests by slot and deadline: `expected`, and each of the `paths`.

    `band` holds the 10th and 90th percentiles of each slot's error. `surge` is the first slot's 99th.
    """

    expected: Floats
    paths: Floats
    weights: Floats
    band: Floats
    surge: float
    caution: float
    """The requests a slot that the cautious path adds over a working day."""
    fitted: Slots | None = None
    """The history that the forecast was fitted to."""

    @property
    def is_certain(self) -> bool:
        return len(self.weights) == 1

    def within(self, most_requests: float) -> "Scenarios":
        """With no more than that arriving in any slot."""

        def cut(requests: Floats) -> Floats:
            arriving = requests.sum(axis=-1, keepdims=True)
            return np.asarray(requests * most_requests / np.maximum(arriving, most_requests))

        expected = cut(self.expected)
        surge = min(self.surge, most_requests - float(expected[0].sum()))
        return replace(self, expected=expected, paths=cut(self.paths), surge=surge)


def likely_path(paths: int) -> int:
    return min(_LIKELY, paths - 1)


def cautious_path(paths: int) -> int:
    return min(_CAUTIOUS, paths - 1)


def step_widths(slot_minutes: int, longest_slots: int) -> Ints:
    """Single slots for the first hour, then hours, which keeps the programme small with short slots."""
    per_hour = 60 // slot_minutes
    hours = max(LEAST_HOURS_AHEAD, longest_slots // per_hour + HOURS_PAST_DEADLINE)
    return np.array([1] * per_hour + [per_hour] * (hours - 1))


def scenarios_of(
    pool: PoolSnapshot[Any], demand: Demand, history: Floats, deadlines: Ints, widths: Ints
) -> Scenarios:
    """`history` has a column for each deadline."""
    ahead, count, expected = pool.load_ahead, int(widths.sum()), None
    if ahead:
        expected = pool.roster.by_deadline(ahead.series[:count], demand.deadline_slots)[1]
        if ahead.is_given:
            return certain(expected)
    if not len(history):
        raise SourceError("the load has no data, past or given")
    if demand.committed is not None:
        expected = demand.committed[:count, None]
    # A committed load shows shifts itself, so it needs no new fit.
    scenarios = _forecast(pool, history, deadlines > 0, widths, expected, refits=demand.committed is None)
    if demand.most_requests:
        more = max(demand.most_requests - float(scenarios.expected[0].sum()), 0.0)
        scenarios = replace(scenarios, surge=max(scenarios.surge, 0.0) + more)
    fleet_requests = pool.settings.fleet.machines * pool.requests_per_machine
    # Or a fleet that is often full would seem about to overflow, and be run flat out.
    has_fitted = row_sums(history).max() <= fleet_requests * (1 + 1e-9)
    return scenarios.within(fleet_requests) if has_fitted else scenarios


def certain(expected: Floats) -> Scenarios:
    return Scenarios(expected, expected[None], np.ones(1), np.zeros((2, len(expected))), 0.0, 0.0)


def _forecast(
    pool: PoolSnapshot[Any],
    history: Floats,
    can_wait: Mask,
    widths: Ints,
    expected: Floats | None,
    refits: bool,
) -> Scenarios:
    """An `expected` load or a plugin's band replaces the forecast's own."""
    slots, band = pool.load.slots, pool.load_ahead.band if pool.load_ahead else None
    short_term = forecast_short_term(_groups(history, can_wait), slots, widths, refits=refits)
    if expected is None:
        mix = _shares(history, slots, can_wait, widths.sum())
        expected = short_term.expected[:, can_wait.astype(int)] * mix
    errors = short_term.errors
    if band is not None:
        errors = PastErrors(errors.values * _widening(errors.values.sum(axis=2), band, widths)[:, None])
    spread = _spread(errors, widths, slots.minutes, int(can_wait.any()))
    by_group = np.maximum(_groups(expected, can_wait), 1e-9)
    paths = expected * np.maximum(1 + spread.changes / by_group, 0)[..., can_wait.astype(int)]
    weights = np.array(tuning.PATH_WEIGHTS)
    return Scenarios(expected, paths, weights, spread.band, spread.surge, spread.caution, short_term.fitted)


@dataclass(frozen=True, eq=False)
class _Spread:
    """As in `Scenarios`. `changes` are what each path adds, by slot, to urgent work and to the rest."""

    changes: Floats
    band: Floats
    surge: float
    caution: float


@memoised
def _spread(errors: PastErrors, widths: Ints, slot_minutes: int, last_group: int) -> _Spread:
    shares, rare = np.array(tuning.PATH_QUANTILES), tuning.RARE_QUANTILE
    urgent_errors = errors.values[..., 0]
    total_errors = urgent_errors + errors.values[..., 1]
    totals = error_paths(total_errors, widths, np.append(shares, rare))
    # Work that cannot wait sets a peak in a single slot, so under stress it is high in every one.
    urgent = np.vstack([error_paths(urgent_errors, widths, shares), quantiles(urgent_errors, [rare])])
    changes = np.repeat(np.stack([urgent, totals - urgent], axis=2), widths, axis=1)
    changes[-1] *= tuning.STRESS_FACTOR
    caution = float(changes[_CAUTIOUS, : tuning.PLATEAU_HOURS * 60 // slot_minutes].sum(axis=1).mean())
    # All paths share the first slot, so its surprise shows in the second, as it will in the backlog.
    changes[:, 1, last_group] += changes[:, 0].sum(axis=1)
    by_step = quantiles(total_errors, [0.1, 0.9, rare])
    return _Spread(changes, np.repeat(by_step[:2], widths, axis=1), float(by_step[2, 0]), caution)


def _groups(requests: Floats, can_wait: Mask) -> Floats:
    return np.asarray(requests @ np.array([~can_wait, can_wait], dtype=float).T)


def _shares(history: Floats, slots: Slots, can_wait: Mask, count: int) -> Floats:
    """Each deadline's share of its group, at that time of day over the last week."""
    per_day = 1440 // slots.minutes
    days = min(7, len(history) // per_day)
    usual = history[-days * per_day :].reshape(days, per_day, -1).mean(axis=0) if days else history[-1:]
    usual = usual[np.arange(count) % len(usual)] + 1e-9
    return np.where(can_wait, usual / np.maximum(usual[:, can_wait].sum(axis=1, keepdims=True), 1e-9), 1.0)


def _widening(errors: Floats, band: tuple[Floats, Floats], widths: Ints) -> Floats:
    """What makes our own errors as wide as a plugin's band, in each step."""
    low, high = quantiles(errors, [0.1, 0.9])
    return np.asarray((band[1] - band[0])[widths.cumsum() - 1] / np.maximum(high - low, 1e-9))
