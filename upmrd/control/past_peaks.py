"""What a new peak really costs: nothing, if the rest of the cycle is going to set a higher one anyway."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats, Ints, Mask, padded
from upmrd.model.memo import memoised
from upmrd.model.site import Battery, Fleet
from upmrd.model.slots import Slots

_WINDOW_HOURS = np.array([1, 2, 3, 4, 6, 8, 11, 14, 18, 24, 36])
_WINDOWS_KEPT = 128


@dataclass(frozen=True, eq=False)
class PastWork:
    """A pool's requests, by slot and deadline."""

    fleet: Fleet
    deadlines: Ints
    history: Floats


@dataclass(frozen=True, eq=False)
class PastPeaks:
    """Peaks that some slots to come are all but sure to reach, judging by the weeks up to `since` ago."""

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

    def coming_kw(self, window: Mask) -> float:
        """With work held perfectly. `window` marks the slots, counted from now."""
        return self.weeks.held.sure_kw(padded(window, self.since, self.since + len(window)))

    def baseline_kw(self, window: Mask) -> float:
        return self.weeks.baseline.sure_kw(padded(window, self.since, self.since + len(window)))


class _Needs:
    """`needed_kw` is the least mean power of each run of slots, by its length, week and last slot."""

    def __init__(self, needed_kw: Floats, lengths: Ints) -> None:
        self._needed_kw, self._lengths = needed_kw, lengths
        # From one slot to the next, only the first week of a window changes.
        self._peaks_kw = lru_cache(_WINDOWS_KEPT)(self._peaks_within)

    def sure_kw(self, window: Mask) -> float:
        _, weeks, per_week = self._needed_kw.shape
        if not weeks or not window.any():
            return 0.0
        window = padded(window, 0, len(window) + -len(window) % per_week)
        index = np.arange(len(window))
        run = np.minimum(index - np.maximum.accumulate(np.where(window, -1, index)), self._lengths[-1])
        peaks = np.array(
            [self._peaks_kw(week.tobytes()) for week in run.astype(np.int16).reshape(-1, per_week)]
        )
        levels = np.sort(peaks, axis=None)
        below = ((peaks[:, :, None] <= levels).sum(axis=1) / weeks).prod(axis=0)
        return float(levels[np.searchsorted(below, tuning.CHANCE_OF_LESS)])

    def _peaks_within(self, runs: bytes) -> Floats:
        """By past week. `runs` says how long the window has been open at each slot of a week."""
        fits = np.frombuffer(runs, np.int16) >= self._lengths[:, None]
        return np.asarray(self._needed_kw.max(axis=(0, 2), where=fits[:, None], initial=0.0))


@dataclass(frozen=True, eq=False)
class _PastWeeks:
    held: _Needs
    baseline: _Needs


@memoised
def _past_weeks(
    other_kw: Floats,
    slots: Slots,
    pools: tuple[tuple[Fleet, tuple[int, ...]], ...],
    battery: Battery,
    *histories: Floats,
) -> _PastWeeks:
    per_week = 7 * 1440 // slots.minutes
    weeks, lengths = len(other_kw) // per_week, np.unique(np.append(_WINDOW_HOURS * 60 // slots.minutes, 1))
    if not weeks:
        return _PastWeeks(*[_Needs(np.zeros((len(lengths), 0, per_week)), lengths)] * 2)
    baseline_kw = other_kw[-weeks * per_week :]
    other, needed_kw = baseline_kw.cumsum(), np.zeros((len(lengths), len(baseline_kw)))
    for row, length in enumerate(lengths.tolist()):
        needed_kw[row, length:] = (other[length:] - other[:-length]) / length
        needed_kw[row] -= min(
            battery.discharge_kw, (battery.capacity_kwh - battery.reserve_kwh) / (length * slots.hours)
        )
    for (fleet, deadlines), history in zip(pools, histories, strict=True):
        recent = history[-weeks * per_week :]
        sizes = recent.sum(axis=1).reshape(weeks, -1).mean(axis=1)
        to_present = np.repeat(
            np.minimum(sizes[-1] / np.maximum(sizes, 1e-9), tuning.MOST_PEAK_GROWTH), per_week
        )
        arrived = fleet.busy_machines(recent * to_present[:, None], slots.hours).cumsum(axis=0)
        for row, length in enumerate(lengths.tolist()):
            # The work that both arrives and falls due within each run of this length.
            due = np.zeros(len(recent) - length)
            for column, deadline in enumerate(deadlines):
                if deadline < length:
                    due += (
                        arrived[length - deadline : len(recent) - deadline, column]
                        - arrived[:-length, column]
                    )
            needed_kw[row, length:] += fleet.steady_kw(due / length)
        # A load can have a ceiling of its own, so the baseline is not expected to pass what it has reached.
        baseline_kw = baseline_kw + fleet.unheld_kw(
            recent.sum(axis=1) * np.minimum(to_present, 1), slots.hours
        )
    return _PastWeeks(
        _Needs(needed_kw.reshape(-1, weeks, per_week), lengths),
        _Needs(baseline_kw.reshape(1, weeks, per_week), lengths[:1]),
    )
