"""What the programme is given and what it gives back. Work is in machine-slots."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats, Ints
from upmrd.model.power_cost import PowerCost, price_per_kwh
from upmrd.model.site import Battery, Opening, Site
from upmrd.model.slots import Slots


@dataclass(frozen=True, eq=False)
class Horizon:
    """A site over some `slots`: a whole cycle for a plan, or the next day or so for a slot's decision."""

    site: Site
    battery: Battery
    slots: Slots
    widths: Ints
    """The slots in each step of the programme."""
    opening: Opening
    other_kw: Floats
    """By slot."""
    costs: tuple[PowerCost, ...]
    carry_price: float
    """The cost of each machine-slot of work that is left waiting at the end."""
    closing_slot: int | None = None
    """The slot by whose end nothing may be left waiting."""

    @cached_property
    def firsts(self) -> Ints:
        """Each step's first slot."""
        return np.asarray(self.widths.cumsum() - self.widths)

    @cached_property
    def due(self) -> Floats:
        """The work that is waiting at the start, by the slot in which it is due."""
        return self.site.busy_machines(np.array(self.opening.due_requests, dtype=float), self.slots.hours)

    def mean_by_step(self, by_slot: Floats) -> Floats:
        return np.add.reduceat(by_slot[: self.slots.count], self.firsts) / self.widths

    def breach_price(self) -> float:
        """For each kWh above a power cap: far more than keeping the cap could add to any bill."""
        site, count, hours = self.site, self.slots.count, self.slots.hours
        dearest_kwh = (
            sum(cost.per_kw for cost in self.costs) / hours
            + 3 * max(float(np.abs(price_per_kwh(self.costs, count)).max()), tuning.LEAST_PRICE_PER_KWH)
            + (site.start_cost + site.stop_cost) / site.busy_kwh(hours)
            + self.battery.wear_per_kwh
        )
        return tuning.PRIORITY_STEP * dearest_kwh


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Work to be run. `work` is by path, slot and deadline, and `deadlines` are in slots, rising.

    Where only held work is paid, `held_cost` is the reward for a machine-slot of it, by deadline.
    """

    deadlines: Ints
    work: Floats
    held_cost: Floats | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The best way found to run the site. Each array has the steps of one path after another.

    `overflow` is the part of `work` that no machine runs, and `held` has a column for each deadline but 0.
    """

    work: Floats
    backlog: Floats
    overflow: Floats
    machines: Floats
    battery_kwh: Floats
    level_kwh: Floats
    grid_kwh: Floats
    held: Floats | None


@dataclass(frozen=True, eq=False)
class Optimum:
    """A plan's solution. `cost` is infinite where its `overflow`, the least work left over, is not zero.

    `relaxed` and `marginal_cost` belong to the linear programme, or to that least overflow. `bound` is
    below `cost` only where an integer step was needed and cut short. All include any reward for held work.
    """

    solution: Solution
    cost: float
    bound: float
    relaxed: float
    marginal_cost: Floats

    @property
    def feasible(self) -> bool:
        return math.isfinite(self.cost)
