"""The saving to expect in practice, and its range. docs/model.md gives the method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from upmrd.model.arrays import Floats

# Student's t at 90% for eight weeks, with the error of their mean: one new result in ten lies beyond it.
_REACH = 1.415 * math.sqrt(1 + 1 / 8)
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
    def of(cls, gain: float, spread: float, committed: float, periods: int) -> "ExpectedSaving":
        """A gain errs by a factor, so it can be far higher but not far below nothing. `spread` is in logs."""
        factor = math.exp(_REACH * min(spread, _MOST_ERROR / _REACH))
        low, high = sorted((gain / factor, gain * factor))
        return cls(low - committed, gain - committed, high - committed, periods, 0, committed, gain)

    def error(self, saving: float) -> float | None:
        """In logs, of the `first_gain`. None if there was no gain to expect."""
        if not self.first_gain or self.first_gain <= 0.01:
            return None
        ratio = max((saving + self.committed) / self.first_gain, 1e-9)
        return min(max(math.log(ratio), -_MOST_ERROR), _MOST_ERROR)

    def after(self, errors: Sequence[float]) -> "ExpectedSaving":
        """With what earlier plans' `errors` add to the periods, which count for the cycles that they span."""
        if not errors or (gain := self.mean + self.committed) <= 0.01:
            return self
        count = _CYCLES_IN_HISTORY + len(errors)
        spread, bias = math.log((self.high + self.committed) / gain) / _REACH, sum(errors) / count
        variance = (_CYCLES_IN_HISTORY * spread**2 + sum(one**2 for one in errors)) / count
        found = self.of(gain * math.exp(bias), math.sqrt(variance), self.committed, self.stretches)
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


def spread_of(gains: Floats) -> float:
    """Their standard deviation in logs. It goes by their mean and variance, as some may be 0 or less."""
    if len(gains) < 2 or not (mean := float(np.mean(gains))):
        return 0.0
    return math.sqrt(math.log1p(float(np.var(gains, ddof=1)) / mean**2))
