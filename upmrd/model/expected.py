"""The saving to expect in practice, and its range. docs/model.md gives the method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from upmrd.model.arrays import Floats

_CYCLES_IN_HISTORY = 2
# A cycle that gained nothing would otherwise be an error without end.
_MOST_ERROR = math.log(10)


@dataclass(frozen=True)
class ExpectedSaving:
    """By `stretches` past periods, and the errors of `past_cycles` plans. The range aims at 8 results in 10.

    It is a gain less what is `committed` whatever happens. `first_gain` is the gain by the periods alone.
    """

    low: float
    mean: float
    high: float
    stretches: int
    past_cycles: int = 0
    committed: float = 0.0
    first_gain: float | None = None

    @classmethod
    def of(
        cls, gain: float, spread: float, committed: float, periods: int, cycles: int = _CYCLES_IN_HISTORY
    ) -> "ExpectedSaving":
        """A gain errs by a factor, so it can be far higher but not far below nothing.

        `spread` is in logs, and is known from that many `cycles`.
        """
        factor = math.exp(min(_reach(cycles) * spread, _MOST_ERROR))
        low, high = sorted((gain / factor, gain * factor))
        return cls(low - committed, gain - committed, high - committed, periods, 0, committed, gain)

    def error(self, saving: float) -> float | None:
        """In logs, of the `first_gain`. None if there was no gain to expect."""
        if not self.first_gain or self.first_gain <= 0.01:
            return None
        ratio = max((saving + self.committed) / self.first_gain, 1e-9)
        return min(max(math.log(ratio), -_MOST_ERROR), _MOST_ERROR)

    def after(self, errors: Sequence[float]) -> "ExpectedSaving":
        """With earlier plans' `errors`. The periods count as the cycles that they span, each with no error.

        An unusual month is in the periods already, so only plans that keep hoping for too much move the mean.
        """
        if not errors or (gain := self.mean + self.committed) <= 0.01:
            return self
        count, bias = _CYCLES_IN_HISTORY + len(errors), float(np.median([*errors, *[0] * _CYCLES_IN_HISTORY]))
        spread = math.log((self.high + self.committed) / gain) / _reach(_CYCLES_IN_HISTORY)
        variance = (_CYCLES_IN_HISTORY * spread**2 + sum(one**2 for one in errors)) / count
        found = self.of(
            gain * math.exp(min(bias, 0)), math.sqrt(variance), self.committed, self.stretches, count
        )
        return replace(found, past_cycles=len(errors), first_gain=self.first_gain)

    def plus(self, other: "ExpectedSaving") -> "ExpectedSaving":
        """As if the two were independent."""
        mean, committed = self.mean + other.mean, self.committed + other.committed
        low = mean - math.hypot(self.mean - self.low, other.mean - other.low)
        high = mean + math.hypot(self.high - self.mean, other.high - other.mean)
        periods = max(self.stretches, other.stretches)
        return ExpectedSaving(low, mean, high, periods, 0, committed, mean + committed)

    @property
    def is_open(self) -> bool:
        """It is not where nothing is offered or stored, as the saving is then sure to be nothing."""
        return self.high - self.low > 0.01

    def less(self, cost: float) -> "ExpectedSaving":
        shifted = {name: getattr(self, name) - cost for name in ("low", "mean", "high")}
        return replace(self, **shifted, committed=self.committed + cost)

    def holds(self, saving: float) -> bool:
        return self.low - 0.005 <= saving <= self.high + 0.005


def _reach(samples: int) -> float:
    """The standard deviations beyond which one new result in ten lies: Student's t, by its usual series."""
    z = NormalDist().inv_cdf(0.9)
    return z + (z**3 + z) / (4 * samples) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * samples**2)


def spread_of(gains: Floats) -> float:
    """Their standard deviation in logs. It goes by their mean and variance, as some may be 0 or less."""
    if len(gains) < 2 or not (mean := float(np.mean(gains))):
        return 0.0
    return math.sqrt(math.log1p(float(np.var(gains, ddof=1)) / mean**2))
