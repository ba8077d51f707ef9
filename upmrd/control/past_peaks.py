"""What a peak really costs: nothing, if the rest of the cycle is going to set a higher one anyway.

Each week to come is taken to be like some past week. Keeping a kW off the peak today is worth the demand
charge, less what keeping it off will cost on later days, and only if those days can keep it off at all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats, Ints, Mask, padded
from upmrd.model.memo import memoised
from upmrd.model.queue import queued
from upmrd.model.site import Battery, Fleet
from upmrd.model.slots import Slots

_WINDOW_HOURS = np.array([1, 2, 3, 4, 6, 8, 11, 14, 18, 24, 36])
_WINDOWS_KEPT, _LEVELS, _LEVELS_TRIED, _STEPS, _REFRESH_HOURS = 128, 1024, 24, 5, 6
_Shapes = tuple[tuple[Fleet, tuple[int, ...]], ...]  # Each pool's fleet and deadlines.


@dataclass(frozen=True, eq=False)
class PastWork:
    """A pool's requests, by slot and deadline."""

    fleet: Fleet
    deadlines: Ints
    history: Floats


class PeakWorth(NamedTuple):
    """A kW's worth rises from nothing to the whole charge, by one of the `shares` at each of the levels."""

    levels_kw: Floats
    shares: Floats


@dataclass(frozen=True, eq=False)
class PastPeaks:
    """Of the weeks up to `since` slots ago. A `window` marks the slots that count, from now on."""

    weeks: "_PastWeeks"
    since: int

    @classmethod
    def of(cls, pools: Sequence[PastWork], other_kw: Floats, fitted: Slots, battery: Battery) -> "PastPeaks":
        """The pools' work and `other_kw` run up to now, and begin with the `fitted` slots."""
        count, shapes = fitted.count, tuple((one.fleet, tuple(one.deadlines.tolist())) for one in pools)
        weeks = _past_weeks(
            other_kw[:count], fitted, shapes, battery, *(one.history[:count] for one in pools)
        )
        return cls(weeks, len(other_kw) - count)

    def worth(self, window: Mask, hold_share: float, wear_share: float) -> PeakWorth:
        """A kWh costs those shares of a kW's charge to hold, or to discharge."""
        return self.weeks.worth(self.weeks.aligned(window, self.since), hold_share, wear_share)

    def baseline_kw(self, window: Mask) -> Floats:
        """The same levels for a site that holds nothing. It is all but sure to reach the first."""
        return self.weeks.baseline_kw(self.weeks.aligned(window, self.since))


class _PastWeeks:
    """`needed_kw` is the least mean power of each run of slots, by its length and its last slot.

    `grown_kw` is the load with no work held. `baseline_kw` is the same with no week enlarged.
    """

    def __init__(
        self, other_kw: Floats, slots: Slots, pools: _Shapes, battery: Battery, *histories: Floats
    ) -> None:
        self._slots, self._wait_slots = slots, max(1, *(max(deadlines) for _, deadlines in pools))
        self._lengths = lengths = np.unique(np.append(_WINDOW_HOURS * 60 // slots.minutes, 1))
        self._per_week = per_week = 7 * 1440 // slots.minutes
        needed_kw, grown_kw, baseline_kw = _power_kw(other_kw, slots, lengths, pools, histories)
        usable_kwh = battery.capacity_kwh - battery.reserve_kwh
        self._battery_kw = np.minimum(battery.discharge_kw, usable_kwh / (lengths * slots.hours))
        self._needed_kw, self._grown_kw, self._baseline_kw = (
            one.reshape(*one.shape[:-1], len(grown_kw) // per_week, per_week)
            for one in (needed_kw, grown_kw, baseline_kw)
        )
        self._levels_kw = np.linspace(0, max(one.max(initial=0.0) for one in (needed_kw, grown_kw)), _LEVELS)
        self._least = lru_cache(_WINDOWS_KEPT)(self._least_kw)
        self._hours = lru_cache(_WINDOWS_KEPT)(self._marginal_hours)
        self.worth = lru_cache(_WINDOWS_KEPT)(self._worth)
        self.baseline_kw = lru_cache(_WINDOWS_KEPT)(self._baseline_levels_kw)

    def aligned(self, window: Mask, since: int) -> bytes:
        """In whole weeks. It opens up to some hours late, so that one answer serves many slots."""
        if not len(self._grown_kw) or not window.any():
            return b""
        count, first = since + len(window), since + int(window.argmax())
        window = padded(window, since, count + -count % self._per_week)
        window[: first + -first % (_REFRESH_HOURS * 60 // self._slots.minutes)] = False
        return window.tobytes()

    def _worth(self, window: bytes, hold_share: float, wear_share: float) -> PeakWorth:
        weeks = self._by_week(window)
        kept = self._chance_within([self._least(one) for one in weeks])
        cost = sum(
            share * self._hours(one, by_battery)
            for share, by_battery in ((hold_share, False), (wear_share, True))
            for one in weeks * bool(share)
        )
        worth = np.maximum.accumulate(kept * np.maximum(1 - cost, 0))
        firsts = _steps(worth, (kept >= tuning.CHANCE_OF_LESS) & (worth > 0))
        means = [worth[low : max(high, low + 1)].mean() for low, high in pairwise(firsts)]
        return PeakWorth(self._levels_kw[firsts], np.diff([0, *means, 1]).clip(0))

    def _baseline_levels_kw(self, window: bytes) -> Floats:
        opened = np.frombuffer(window, bool).reshape(-1, 1, self._per_week)
        unreached = self._chance_within(list((self._baseline_kw * opened).max(axis=2)))
        return self._levels_kw[_steps(unreached, unreached >= tuning.CHANCE_OF_LESS)]

    def _by_week(self, window: bytes) -> list[bytes]:
        """For how long the window has been open at each slot."""
        index = np.arange(len(window))
        run = index - np.maximum.accumulate(np.where(np.frombuffer(window, bool), -1, index))
        runs = np.minimum(run, self._lengths[-1]).astype(np.int16).reshape(-1, self._per_week)
        return [one.tobytes() for one in runs]

    def _chance_within(self, peaks_kw: Sequence[Floats]) -> Floats:
        """By level: that no week to come passes it, given what each past week would reach in its place."""
        shares = (np.sort(one).searchsorted(self._levels_kw, "right") / len(one) for one in peaks_kw)
        return np.asarray(math.prod(shares, start=np.ones(_LEVELS)))

    def _fits(self, runs: bytes) -> Mask:
        return np.asarray(np.frombuffer(runs, np.int16) >= self._lengths[:, None])[:, None]

    def _least_kw(self, runs: bytes) -> Floats:
        """The lowest peak that each past week could have had."""
        needed_kw = (self._needed_kw * self._fits(runs)).max(axis=2) - self._battery_kw[:, None]
        return np.asarray(needed_kw.max(axis=0))

    def _marginal_hours(self, runs: bytes, by_battery: bool) -> Floats:
        """By level: the kWh that one kW less has held, or discharged, in the weeks that can keep it."""
        fits, least_kw, levels_kw = self._fits(runs), self._least(runs), self._levels_kw
        tried_kw, step_kw = np.linspace(
            max(least_kw.min(), 0), levels_kw[-1] + 1, _LEVELS_TRIED, retstep=True
        )
        if by_battery:
            used_kw = np.maximum((self._needed_kw * fits).max(axis=0) - tried_kw[:, None, None], 0)
        else:
            all_clear_kw = -self._wait_slots * levels_kw[-1]
            over_kw = np.where(fits[0], self._grown_kw - tried_kw[:, None, None], all_clear_kw)
            # On a plateau, work that falls due takes the place of new work, which is held and paid in turn.
            used_kw = np.maximum(over_kw, queued(over_kw, 0.0) / self._wait_slots)
        slopes = -np.diff(used_kw.sum(axis=2), axis=0, append=0) * self._slots.hours / step_kw
        can_keep = levels_kw >= least_kw[:, None]
        by_week = can_keep * [np.interp(levels_kw, tried_kw, one) for one in slopes.T]
        return np.asarray(by_week.sum(axis=0) / np.maximum(can_keep.sum(axis=0), 1))


def _steps(rising: Floats, counts: Mask) -> Ints:
    """The first level that `counts`, and those at which a share has passed each further step."""
    firsts = rising.searchsorted(np.arange(_STEPS) / _STEPS)
    return np.asarray(firsts.clip(counts.argmax(), _LEVELS - 1))


_past_weeks = memoised(_PastWeeks)


def _power_kw(
    other_kw: Floats, slots: Slots, lengths: Ints, pools: _Shapes, histories: Sequence[Floats]
) -> tuple[Floats, Floats, Floats]:
    """Over the last whole weeks: the needed, the grown and the baseline power of `_PastWeeks`."""
    weeks = len(other_kw) // (per_week := 7 * 1440 // slots.minutes)
    grown_kw = baseline_kw = other_kw[len(other_kw) - weeks * per_week :]
    other, needed_kw = baseline_kw.cumsum(), np.zeros((len(lengths), len(baseline_kw)))
    for row, length in enumerate(lengths.tolist()):
        needed_kw[row, length:] = (other[length:] - other[:-length]) / length
    for (fleet, deadlines), history in zip(pools, histories, strict=True) if weeks else ():
        recent = history[-weeks * per_week :]
        total = recent.sum(axis=1)
        sizes = total.reshape(weeks, -1).mean(axis=1)
        growth = np.minimum(sizes[-1] / np.maximum(sizes, 1e-9), tuning.MOST_PEAK_GROWTH)
        to_present = np.repeat(growth, per_week)
        arrived = fleet.busy_machines(recent * to_present[:, None], slots.hours).cumsum(axis=0)
        for row, length in enumerate(lengths.tolist()):
            # The work that both arrives and falls due within each run of this length.
            due = np.zeros(len(recent) - length)
            for own, deadline in zip(arrived.T, deadlines, strict=True):
                if deadline < length:
                    due += own[length - deadline : len(recent) - deadline] - own[:-length]
            needed_kw[row, length:] += fleet.steady_kw(due / length)
        grown_kw = grown_kw + fleet.unheld_kw(total * to_present, slots.hours)
        # A load can have a ceiling of its own, so the baseline is not expected to pass what it has reached.
        baseline_kw = baseline_kw + fleet.unheld_kw(total * np.minimum(to_present, 1), slots.hours)
    return needed_kw, grown_kw, baseline_kw
