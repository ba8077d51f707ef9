"""Tenants as a menu sees them: types of equal κ."""

import numpy as np

from upmrd.model.arrays import Ints
from upmrd.model.offer import Item, RateCard
from upmrd.offers.search import Search


class Types:
    """Flexible tenants grouped by κ, highest first. A menu gives them deadlines that never fall."""

    def __init__(self, search: Search) -> None:
        problem = search.problem
        loss = problem.loss_per_hour
        self._slot_hours = problem.slots.hours
        self._tenant_count, self._policy = len(loss), problem.pricing.policy
        self._flexible = np.flatnonzero(np.isfinite(loss))
        negated, self._first, self._type_of = np.unique(
            -loss[self._flexible], return_index=True, return_inverse=True
        )
        self.loss_per_hour = -negated + 0.0
        # A slot more for one type is paid to it and all after it, and spares the next type's step.
        units_from = self.summed(problem.units)[::-1].cumsum()[::-1]
        self.reward_per_slot = -np.diff(self.loss_per_hour * units_from, append=0.0) * self._slot_hours

    def summed(self, by_tenant: np.ndarray, tenants: slice = slice(None)) -> np.ndarray:
        """From a row for each of those `tenants`."""
        first, stop, _ = tenants.indices(self._tenant_count)
        among = (first <= self._flexible) & (self._flexible < stop)
        by_type = np.zeros((len(self.loss_per_hour), *by_tenant.shape[1:]))
        np.add.at(by_type, self._type_of[among], by_tenant[self._flexible[among] - first])
        return by_type

    def of_tenants(self, deadline_slots: Ints) -> Ints:
        return deadline_slots[self._flexible[self._first]]

    def to_tenants(self, by_type: Ints) -> Ints:
        deadline_slots = np.zeros(self._tenant_count, dtype=np.int64)
        deadline_slots[self._flexible] = by_type[self._type_of]
        return deadline_slots

    def reward(self, by_type: Ints) -> float:
        return float(self.reward_per_slot @ by_type)

    def card(self, by_type: Ints, margin: float = 0.0) -> RateCard:
        """The least rewards at which each type likes its own item best."""
        hours = by_type * self._slot_hours
        steps = np.diff(hours, prepend=0.0)
        rewards = (1 + margin) * (self.loss_per_hour * steps).cumsum()
        return RateCard(
            self._policy, items=tuple(map(Item, hours[steps > 0].tolist(), rewards[steps > 0].tolist()))
        )
