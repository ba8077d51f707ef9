"""Forbidding a slot to both start and stop machines, or to both charge and discharge.

Doing both only wastes energy, so it pays only where prices are negative. Slots that try it get a binary.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import ConstraintList, VarList

from upmrd.model.arrays import Mask
from upmrd.model.power_cost import price_per_kwh
from upmrd.optimise.horizon import Horizon
from upmrd.optimise.programme import Programme

_NOISE = 1e-7


@dataclass(eq=False)
class _Store:
    """The fleet or the battery: a level between 0 and `capacity`, and the flows that raise and lower it."""

    level: Any
    capacity: float
    up: Any
    most_up: float
    down: Any
    most_down: float
    efficiency: float
    waste_pays: Mask
    direction_of: dict[int, int] = field(default_factory=dict)
    """For each guarded slot, the position of its binary."""


class OneWay:
    def __init__(self, programme: Programme, horizon: Horizon) -> None:
        self._site, self._solver = (site := programme.site), programme.solver
        self.directions = site.directions = VarList(bounds=(0, 1))
        site.one_way = ConstraintList()
        battery, hours = horizon.battery, horizon.slots.hours
        prices = price_per_kwh(horizon.costs, horizon.slots.count, billed_only=horizon.can_export)
        # Wasting stored energy makes room for a negative price later on.
        lowest = np.minimum.accumulate(prices[::-1])[::-1] if battery.capacity_kwh else prices
        self._stores = []
        for pool, fleet in zip(programme.pools, horizon.fleets, strict=True):
            gain = -lowest * fleet.pue * (fleet.start_kwh + fleet.stop_kwh) / battery.efficiency
            most, pays = fleet.machines, gain > fleet.start_cost + fleet.stop_cost
            self._stores.append(_Store(pool.machines, most, pool.starts, most, pool.stops, most, 1.0, pays))
        if battery.capacity_kwh and battery.efficiency < 1:
            up = site.charge_kwh, battery.charge_kw * hours
            down = site.discharge_kwh, battery.discharge_kw * hours
            level = site.level_kwh, battery.capacity_kwh
            self._stores.append(_Store(*level, *up, *down, battery.one_way_efficiency, lowest < 0))

    def overlaps(self) -> bool:
        """Whether the last solution gains by going both ways in some slot."""
        return any(self._overlapping(store) for store in self._stores)

    def guard(self) -> bool:
        """Give a binary to each slot in which the last solution goes both ways. False if all had one."""
        fresh = [(store, self._overlapping(store) - store.direction_of.keys()) for store in self._stores]
        for store, slots in fresh:
            store.direction_of |= {slot: len(self.directions) + n for n, slot in enumerate(sorted(slots))}
            directions = {slot: self.directions.add() for slot in sorted(slots)}
            rows = [row for slot, going_up in directions.items() for row in _rows(store, slot, going_up)]
            self._solver.add(directions.values(), [self._site.one_way.add(row) for row in rows])
        return any(slots for _, slots in fresh)

    def dive(self, solve: Callable[[], bool]) -> bool:
        """Hold the first slot of each run of overlaps to its net direction and solve, until none is left."""
        held: dict[int, bool] = {}
        try:
            while self.overlaps():
                before = len(held)
                for store in self._stores:
                    slots = self._overlapping(store)
                    net = self._solver.values(store.up) - self._solver.values(store.down)
                    held |= {
                        store.direction_of[slot]: net[slot] >= 0 for slot in slots if slot - 1 not in slots
                    }
                self._hold(held)
                if len(held) == before or not solve():
                    return False
            return True
        finally:
            self._hold({})

    def _hold(self, going_up: dict[int, bool]) -> None:
        lower, upper = np.zeros(len(self.directions)), np.ones(len(self.directions))
        lower[list(going_up)] = upper[list(going_up)] = list(going_up.values())
        self._solver.set_bounds(self.directions, lower, upper)

    def _overlapping(self, store: _Store) -> set[int]:
        both = np.minimum(self._solver.values(store.up), self._solver.values(store.down))
        noise = _NOISE * max(store.most_up, store.most_down, 10.0)
        return set(np.flatnonzero(store.waste_pays & (both > noise)).tolist())


def _rows(store: _Store, slot: int, going_up: Any) -> list[Any]:
    up, down, level = store.up[slot], store.down[slot], store.level[slot]
    return [
        up - store.most_up * going_up <= 0,
        down + store.most_down * going_up <= store.most_down,
        # The binary implies these two, but with them the linear programme often needs no binary at all.
        store.efficiency * up - level <= 0,
        down / store.efficiency + level <= store.capacity,
    ]
