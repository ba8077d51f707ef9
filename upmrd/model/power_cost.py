"""The one form in which prices, demand charges, coincident peaks and power caps reach the optimiser."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Mask


@dataclass(frozen=True)
class Hinge:
    """`per_kw` more for each kW of peak above `above_kw`. Unless `billed`, it falls on a later bill."""

    above_kw: float
    per_kw: float
    billed: bool = True


@dataclass(frozen=True, eq=False)
class PowerCost:
    """A price on the power above a level: `per_kwh` on all of it, or `hinges` on its peak.

    Arrays are by slot. The level is infinite where the cost does not apply, and None for a price on all
    energy. A level with an infinite price cannot be passed. The peak is a mean over `interval_slots`.
    Power is what is drawn from the grid. Each kWh that goes the other way earns `export_per_kwh`.
    """

    name: str
    level_kw: Floats | None = None
    per_kwh: Floats | float = 0.0
    hinges: tuple[Hinge, ...] = ()
    interval_slots: int = 1
    billed: bool = True
    export_per_kwh: Floats | None = None

    @property
    def window(self) -> Mask:
        """The slots in which a cost with a level applies."""
        assert self.level_kw is not None
        return np.isfinite(self.level_kw)

    @property
    def per_kw(self) -> float:
        """The price of a peak above all the hinges."""
        return sum(hinge.per_kw for hinge in self.hinges)

    def cost_of(self, peak_kw: Floats | float) -> Floats:
        return np.asarray(sum(one.per_kw * np.maximum(peak_kw - one.above_kw, 0) for one in self.hinges))


def level_in(window: Mask, level_kw: Floats | float = 0.0) -> Floats:
    return np.where(window, level_kw, np.inf)


def price_per_kwh(costs: Iterable[PowerCost], count: int, *, billed_only: bool = False) -> Floats:
    """What any energy costs in each of the first slots."""
    prices = (one.per_kwh for one in costs if one.level_kw is None and (one.billed or not billed_only))
    return sum((np.asarray(one)[:count] for one in prices), np.zeros(count))


def export_per_kwh(costs: Sequence[PowerCost], count: int) -> Floats:
    """At most the price of energy, or the programme would buy and sell at once."""
    earned = (one.export_per_kwh[:count] for one in costs if one.export_per_kwh is not None)
    return np.minimum(sum(earned, np.zeros(count)), price_per_kwh(costs, count, billed_only=True))
