"""The most profitable short menu whose rewards are paid only on work that is held."""

import math

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.offer import mean_held_reward
from upmrd.offers.cycle import Deadlines
from upmrd.offers.held.menus import Menus, best_first
from upmrd.offers.policies._chain import Chain
from upmrd.offers.policies._types import Types
from upmrd.offers.search import Choice, Cut, Search, WorkPrices, improves

# With more menus than this the search starts on a grid, and then looks around its best in finer steps.
_MOST_MENUS = 120_000
_GRID_TYPES, _GRID_DEADLINES, _STEPS = 8, 12, 3
# Near the best menu many cost almost the same, so proving it takes ten times the solves that find it.
_PROVEN_SLOTS, _MOST_SOLVES, _LEAST_SOLVES = 200, 12, 4
_MEAN_OF, _FLOOR_TOLERANCE = 3, 1e-3


def choose(search: Search) -> Choice:
    types, longest = Types(search), search.longest_slots
    count = len(types.loss_per_hour)
    nothing, most = types.card(np.zeros(count, dtype=np.int64)), types.card(np.full(count, longest))
    if not most.items:
        return Choice(nothing, search.solve(search.no_deadlines).bound, 1)
    finder = _Finder(search, types)
    if math.isinf(finder.best_total):
        return Choice(most, math.inf, 1)
    solves = max(_MOST_SOLVES // len(search.periods), _LEAST_SOLVES)
    if Menus.count(count, longest) > _MOST_MENUS:
        bound = finder.on_a_grid(solves)
    else:
        bound = finder.among_all(solves if search.problem.slots.count > _PROVEN_SLOTS else math.inf)
    card = types.card(finder.best.by_type(0), search.problem.pricing.menu_margin)
    card = min(nothing, card, key=search.total)
    # A margin is the operator's own choice to pay, so it is no part of the gap.
    return Choice(card, bound + search.total(card) - finder.best_total, finder.considered, rivals=(nothing,))


class _Finder:
    """Solves the menu with the lowest floor, and raises the other floors by the prices that it gives."""

    def __init__(self, search: Search, types: Types) -> None:
        self._search, self._types, self._count = search, types, len(types.loss_per_hour)
        problem = search.problem
        self._loss_per_slot = types.loss_per_hour * problem.slots.hours
        # In the card's units, by type, for each slot of each pool in each period.
        units = [
            types.summed(pool.roster.by_tenant(pool.series).T, tenants).T / pool.requests_per_card_unit
            for period in search.periods
            for pool, tenants in period.problem.by_pool()
        ]
        self._units = np.vstack(units) / len(search.periods)
        self._units_before = np.pad(self._units.cumsum(axis=1), ((0, 0), (1, 0)))
        self._prices: list[WorkPrices] = []
        self._ranked: list[tuple[float, WorkPrices]] = []
        self._bounds: dict[bytes, float] = {}
        ends = Menus.every(np.array([0]), np.array([search.longest_slots]), self._count)
        self.best, self.best_total, self.considered = ends, math.inf, 0
        self._solve(ends, 0)
        # Solves in which waiting is free are quick, and any prices give floors.
        for slots in sorted({math.ceil(search.longest_slots / part) for part in (8, 3)}):
            self._prices.append(search.work_prices(Deadlines(types.to_tenants(np.full(self._count, slots)))))
        if math.isinf(self.best_total):
            self._solve(ends, 1)

    def among_all(self, most_solves: float) -> float:
        """Returns a floor on every menu's total."""
        every = Menus.every(np.arange(self._count), np.arange(1, self._search.longest_slots + 1), self._count)
        return min(self._improve(every, most_solves), *self._bounds.values())

    def on_a_grid(self, most_solves: int) -> float:
        """Returns a floor on every menu's total, on the grid or not."""
        longest, units = self._search.longest_slots, self._units_before.sum(axis=0)
        first_types = np.searchsorted(units[1:], np.linspace(0, units[-1], _GRID_TYPES, endpoint=False))
        deadlines = np.linspace(1, math.sqrt(longest), _GRID_DEADLINES) ** 2
        grid = np.unique(first_types), np.unique(deadlines.round().astype(np.int64))
        self._improve(Menus.every(*grid, self._count), max(most_solves // 2, _LEAST_SOLVES))
        for step in range(_STEPS):
            share = 0.5**step / _GRID_TYPES
            self._improve(self.best.around(math.ceil(share * self._count / 2), longest, share), 1)
        return self._floor_at_own_loss()

    def _solve(self, menus: Menus, row: int) -> None:
        search, by_type = self._search, menus.by_type(row)
        card = self._types.card(by_type)
        granted, total = search.granted_under(card), search.total(card)
        self._bounds[by_type.tobytes()] = search.solve(granted).bound
        self._prices.append(search.work_prices(granted))
        if not self._prices[-1].on_overflow:
            self._ranked = sorted([*self._ranked, (total, self._prices[-1])], key=lambda pair: pair[0])
            # One solve's prices have spikes, which promise too much of other deadlines.
            self._prices.append(WorkPrices.mean([prices for _, prices in self._ranked[:_MEAN_OF]]))
        if improves(total, self.best_total):
            self.best, self.best_total = menus.some(np.array([row])), total

    def _improve(self, menus: Menus, most_solves: float) -> float:
        """Returns a floor on the totals of those menus that are left unsolved."""
        search, floors, applied, solves = self._search, np.full(len(menus), -math.inf), 0, 0
        self.considered += len(menus)
        while True:
            for prices in self._prices[applied:][::-1]:
                floors = np.maximum(floors, self._floors(menus, prices))
                menus, floors = menus.some(floors < self.best_total), floors[floors < self.best_total]
                if not len(menus):
                    return self.best_total
            applied, row = len(self._prices), _first_lowest(floors)
            worthwhile = improves(floors[row], self.best_total, search.tolerance)
            if not worthwhile or solves >= most_solves or search.out_of_time():
                return float(floors.min())
            if menus.by_type(row).tobytes() not in self._bounds:
                self._solve(menus, row)
                solves += 1
            floors[row] = math.inf

    def _floors(self, menus: Menus, prices: WorkPrices) -> Floats:
        rewards = menus.rewards(self._loss_per_slot * (not prices.on_overflow))
        if self._search.at_one_reward:
            before = self._units_before.sum(axis=0)
            units = np.diff(before[menus.first_type], axis=1, append=before[-1])
            rewards[:] = mean_held_reward(rewards, units)[:, None]
        floors = prices.constant - menus.gained(self._gains(prices), self._units_before, rewards)
        if prices.on_overflow:
            return np.where(floors > self._search.overflow_tolerance, math.inf, -math.inf)
        return floors

    def _gains(self, prices: WorkPrices) -> Floats:
        return np.hstack(list(prices.gains(self._search.longest_slots)))

    def _floor_at_own_loss(self) -> float:
        """No menu beats giving each type the deadline that suits the operator best, for just its loss."""
        longest, best, every = self._search.longest_slots, self.best.by_type(0), np.arange(self._count)
        chain, ranked = Chain(np.zeros(self._count), longest, best, 0.0), [one for _, one in self._ranked]
        for prices in (*ranked[: 2 * _MEAN_OF], WorkPrices.mean(ranked[:_MEAN_OF])):
            table = np.zeros((self._count, longest + 1))
            for slots, gains in enumerate(self._gains(prices)):
                rewards = self._loss_per_slot * slots
                worth, counts, sums = best_first(gains, self._units, float(rewards.min()))
                rows = np.searchsorted(-worth, -rewards)
                table[:, slots] = rewards * counts[rows, every] - sums[rows, every]
            chain.add(Cut(prices.constant, table, on_overflow=False), best)
        return min(chain.floor(self.best_total, _FLOOR_TOLERANCE), self.best_total)


def _first_lowest(floors: Floats) -> int:
    """Of floors that differ only by noise, the first, which is the shortest menu's."""
    return int(np.isclose(floors, floors.min(), rtol=1e-12, atol=0).argmax())
