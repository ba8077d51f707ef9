"""What a new peak really costs: nothing, if the rest of the cycle is going to set a higher one anyway."""

from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.site import Battery, Site
from upmrd.model.slots import Slots
from upmrd.planning.costs import Hinge

_WINDOW_HOURS = np.array([1, 2, 3, 4, 6, 8, 11, 14, 18, 24, 36])
# A peak counts as coming if the weeks ahead, each like some past week, would stay below it this rarely.
_CHANCE_OF_LESS = 0.02
# Past weeks are brought to the latest one's size, but a quiet week's bursts would not grow with it.
_MOST_GROWTH = 1.15


@dataclass(frozen=True, eq=False)
class DemandWindow:
    """The steps of the horizon that a demand charge meters, and what their highest power would add to it."""

    steps: Mask
    hinges: tuple[Hinge, ...]
    harmless_kw: float
    """No more is billed for this than has been already, or than doing nothing is all but sure to be."""

    @classmethod
    def of(
        cls, steps: Mask, hinges: tuple[Hinge, ...], set_kw: float, coming_kw: float, undeferred_kw: float
    ) -> "DemandWindow":
        """Power is free up to the peak that is set or coming. None is coming above doing nothing's."""
        sunk_kw = max(set_kw, min(coming_kw, undeferred_kw))
        hinges = tuple(Hinge(max(hinge.above_kw, sunk_kw), hinge.per_kw) for hinge in hinges)
        return cls(steps, hinges, max(min(hinge.above_kw for hinge in hinges), undeferred_kw))

    @property
    def harm(self) -> Hinge:
        return Hinge(self.harmless_kw, sum(hinge.per_kw for hinge in self.hinges))


class PastPeaks:
    """The power that past load would have needed at the least, had it been deferred perfectly."""

    def __init__(
        self, history: Floats, other_kw: Floats, slots: Slots, deadlines: Ints, site: Site, battery: Battery
    ) -> None:
        self._per_week = 7 * 1440 // slots.minutes
        self._weeks = len(history) // self._per_week
        self._lengths = np.unique(np.append(_WINDOW_HOURS * 60 // slots.minutes, 1))
        if not self._weeks:
            return
        recent = history[-self._weeks * self._per_week :]
        sizes = recent.sum(axis=1).reshape(self._weeks, -1).mean(axis=1)
        to_present = np.repeat(np.minimum(sizes[-1] / np.maximum(sizes, 1e-9), _MOST_GROWTH), self._per_week)
        arrived = site.busy_machines(recent * to_present[:, None], slots.hours).cumsum(axis=0)
        other = other_kw[-len(recent) :].cumsum()
        # A load can have a ceiling of its own, so doing nothing is not expected to pass what it has reached.
        unscaled = site.busy_machines(recent.sum(axis=1), slots.hours)
        busy = np.minimum(unscaled * np.minimum(to_present, 1), site.machines)
        self._undeferred_kw = site.steady_kw(busy) + other_kw[-len(recent) :]
        self._needed_kw = np.zeros((len(self._lengths), len(recent)))
        for row, length in enumerate(self._lengths.tolist()):
            # The work that both arrives and falls due within each run of this length.
            due = np.zeros(len(recent) - length)
            for column in np.flatnonzero(deadlines < length):
                last = len(recent) - deadlines[column]
                due += arrived[length - deadlines[column] : last, column] - arrived[:-length, column]
            mean_other_kw = (other[length:] - other[:-length]) / length
            self._needed_kw[row, length:] = site.steady_kw(due / length) + mean_other_kw
            self._needed_kw[row] -= min(battery.discharge_kw, battery.capacity_kwh / (length * slots.hours))

    def coming_kw(self, window: Mask) -> float:
        """A peak that the slots in `window`, counted from now, are all but sure to need."""
        return self._sure_kw(self._needed_kw, self._lengths, window) if self._weeks else 0.0

    def undeferred_kw(self, window: Mask) -> float:
        """The same for doing nothing."""
        return self._sure_kw(self._undeferred_kw, self._lengths[:1], window) if self._weeks else 0.0

    def _sure_kw(self, needed_kw: Floats, lengths: Ints, window: Mask) -> float:
        if not window.any():
            return 0.0
        index = np.arange(len(window))
        run = index - np.maximum.accumulate(np.where(window, -1, index))
        fits = np.pad(run >= lengths[:, None], ((0, 0), (0, -len(window) % self._per_week)))
        by_week = needed_kw.reshape(len(lengths), self._weeks, self._per_week)
        peaks = np.array(
            [
                (by_week * part[:, None]).max(axis=(0, 2))
                for part in np.split(fits, fits.shape[1] // self._per_week, axis=1)
            ]
        )
        levels = np.unique(peaks)
        below = (peaks[:, :, None] <= levels).mean(axis=1).prod(axis=0)
        return float(levels[np.searchsorted(below, _CHANCE_OF_LESS)])
