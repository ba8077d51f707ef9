"""What the programme is given and what it gives back. Work is in machine-slots."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.power_cost import PowerCost, price_per_kwh
from upmrd.model.site import Battery, Fleet, Opening
from upmrd.model.slots import Slots


@dataclass(frozen=True, eq=False)
class PoolStart:
    """A pool as the programme finds it."""

    fleet: Fleet
    machines: float
    due: Floats
    """The work that is waiting, by the slot in which it is due."""
    carry_price: float
    """The cost of each machine-slot of work that is left waiting at the end."""

    @classmethod
    def of(cls, fleet: Fleet, opening: Opening, hours: float, carry_price: float) -> "PoolStart":
        due = fleet.busy_machines(np.array(opening.due_requests, dtype=float), hours)
        return cls(fleet, opening.machines, due, carry_price)


@dataclass(frozen=True, eq=False)
class Horizon:
    """A site over some `slots`: a whole cycle for a plan, or the next day or so for a slot's decision."""

    pools: tuple[PoolStart, ...]
    battery: Battery
    stored_kwh: float
    slots: Slots
    widths: Ints
    """The slots in each step of the programme."""
    other_kw: Floats
    """By slot, less solar. Where that is negative, it is the most that can be exported."""
    costs: tuple[PowerCost, ...]
    closing_slot: int | None = None
    """The slot by whose end nothing may be left waiting."""
    later_per_kwh: float = 0.0
    """What energy is taken to cost after the end, and so what that left in the battery is worth."""
    sets_baseline: Mask | None = None
    """The slots that adjust an event's baseline. No battery is charged in them, and no backlog run down."""

    @property
    def fleets(self) -> tuple[Fleet, ...]:
        return tuple(one.fleet for one in self.pools)

    @property
    def can_export(self) -> bool:
        return bool(self.other_kw[: self.slots.count].min() < 0)

    @cached_property
    def firsts(self) -> Ints:
        """Each step's first slot."""
        return np.asarray(self.widths.cumsum() - self.widths)

    def mean_by_step(self, by_slot: Floats) -> Floats:
        return np.add.reduceat(by_slot[: self.slots.count], self.firsts) / self.widths

    def breach_price(self) -> float:
        """For each kWh above a power cap: far more than keeping the cap could add to any bill."""
        count, hours = self.slots.count, self.slots.hours
        dearest_kwh = (
            sum(cost.per_kw for cost in self.costs) / hours
            + sum(float(one.per_kwh) for one in self.costs if one.level_kw is not None and one.billed)
            + 3 * max(float(np.abs(price_per_kwh(self.costs, count)).max()), tuning.LEAST_PRICE_PER_KWH)
            + max((one.start_cost + one.stop_cost) / one.busy_kwh(hours) for one in self.fleets)
            + self.battery.wear_per_kwh
        )
        return tuning.PRIORITY_STEP * dearest_kwh


@dataclass(frozen=True, eq=False)
class Arrivals:
    """A pool's work to be run. `work` is by path, slot and deadline, and `deadlines` are in slots, rising.

    Where only held work is paid, `held_cost` is the reward for a machine-slot of it, by deadline.
    """

    deadlines: Ints
    work: Floats
    held_cost: Floats | None = None


@dataclass(frozen=True, eq=False)
class PoolSolution:
    """`overflow` is the part of `work` that no machine runs. `held` has a column for each deadline but 0."""

    work: Floats
    backlog: Floats
    overflow: Floats
    machines: Floats
    held: Floats | None


@dataclass(frozen=True, eq=False)
class Solution:
    """The best way found to run the site. Each array has the steps of one path after another."""

    pools: tuple[PoolSolution, ...]
    battery_kwh: Floats
    level_kwh: Floats
    grid_kwh: Floats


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
    """By pool and slot."""

    @property
    def feasible(self) -> bool:
        return math.isfinite(self.cost)
