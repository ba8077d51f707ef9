"""Short menus by the hundred thousand, and the floors that one solve's prices put on their cost."""

import math
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.offer import MOST_HELD_ITEMS


@dataclass(frozen=True, eq=False)
class Menus:
    """A row for each menu. An item is taken by the types from its `first_type` up to the next item's.

    Unused items come last. They start past the last type, and repeat the deadline before them.
    """

    first_type: Ints
    deadline_slots: Ints
    type_count: int

    @staticmethod
    def count(first_types: int, deadlines: int) -> int:
        sizes = range(MOST_HELD_ITEMS + 1)
        return sum(math.comb(first_types, size) * math.comb(deadlines, size) for size in sizes)

    @classmethod
    def every(cls, first_types: Ints, deadlines: Ints, type_count: int) -> "Menus":
        """All that can be made of these, the shorter ones first. The very first is empty."""
        firsts = [np.full((1, MOST_HELD_ITEMS), type_count)]
        waits = [np.zeros((1, MOST_HELD_ITEMS), np.int64)]
        for size in range(1, min(MOST_HELD_ITEMS, len(first_types), len(deadlines)) + 1):
            unused = ((0, 0), (0, MOST_HELD_ITEMS - size))
            starts = np.pad(list(combinations(first_types, size)), unused, constant_values=type_count)
            slots = np.pad(list(combinations(deadlines, size)), unused, mode="edge")
            firsts.append(np.repeat(starts, len(slots), axis=0))
            waits.append(np.tile(slots, (len(starts), 1)))
        return cls(np.vstack(firsts), np.vstack(waits), type_count)

    def __len__(self) -> int:
        return len(self.first_type)

    def some(self, rows: Mask | Ints) -> "Menus":
        return Menus(self.first_type[rows], self.deadline_slots[rows], self.type_count)

    def around(self, type_step: int, longest_slots: int, slot_share: float) -> "Menus":
        """The first menu with each item moved a step either way, in its first type and in its deadline."""
        used = self.first_type[0] < self.type_count
        moves = np.array(list(product((0, -1, 1), repeat=int(used.sum()))), dtype=np.int64)
        moves = np.pad(moves, ((0, 0), (0, int((~used).sum()))))
        starts = np.clip(self.first_type[0] + type_step * moves, 0, self.type_count - used)
        steps = np.ceil(slot_share * self.deadline_slots[0]).astype(np.int64)
        slots = np.clip(self.deadline_slots[0] + steps * moves, 1, longest_slots)
        starts, slots = (one[(np.diff(one[:, used]) > 0).all(axis=1)] for one in (starts, slots))
        slots = np.maximum.accumulate(slots * used, axis=1)
        return Menus(np.repeat(starts, len(slots), axis=0), np.tile(slots, (len(starts), 1)), self.type_count)

    def by_type(self, row: int) -> Ints:
        item = np.searchsorted(self.first_type[row], np.arange(self.type_count), side="right")
        return np.append(0, self.deadline_slots[row])[item]

    def rewards(self, loss_per_slot: Floats) -> Floats:
        """For each item, the least at which its first type does not prefer the item before."""
        steps = np.diff(self.deadline_slots, axis=1, prepend=0)
        return np.asarray((np.append(loss_per_slot, 0.0)[self.first_type] * steps).cumsum(axis=1))

    def gained(self, gains: Floats, units_before: Floats, rewards: Floats) -> Floats:
        """What each menu's held units gain, less their rewards.

        `gains` is a unit's, by deadline and slot. `units_before` is by slot, of the types before each.
        """
        rewards = rewards.ravel()
        edges = np.union1d(np.flatnonzero(np.bincount(self.first_type.ravel())), self.type_count)
        first = np.searchsorted(edges, self.first_type)
        stop = np.append(first[:, 1:], np.full((len(first), 1), len(edges) - 1), axis=1).ravel()
        first, deadlines, units = first.ravel(), self.deadline_slots.ravel(), units_before[:, edges]
        gained = np.zeros(len(rewards))
        for deadline in np.flatnonzero(np.bincount(deadlines)):
            items = np.flatnonzero((deadlines == deadline) & (first < stop))
            worth, counts, sums = best_first(gains[deadline], units, rewards[items].min(initial=math.inf))
            rows, low, high = np.searchsorted(-worth, -rewards[items]), first[items], stop[items]
            held = counts[rows, high] - counts[rows, low]
            gained[items] = sums[rows, high] - sums[rows, low] - rewards[items] * held
        return np.asarray(gained.reshape(len(self), -1).sum(axis=1))


def best_first(gains: Floats, units: Floats, least: float) -> tuple[Floats, Floats, Floats]:
    """The gains above `least`, highest first, and the running totals of units and gain before each."""
    slots = np.flatnonzero(gains > least)
    slots = slots[np.argsort(-gains[slots])]
    counts, sums = np.zeros((2, len(slots) + 1, units.shape[1]))
    np.cumsum(units[slots], axis=0, out=counts[1:])
    np.cumsum(units[slots] * gains[slots, None], axis=0, out=sums[1:])
    return gains[slots], counts, sums
