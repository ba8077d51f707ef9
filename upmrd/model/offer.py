"""The rate card that the operator posts, and how tenants respond to it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from upmrd.model.arrays import Floats, Ints

PAY_WHEN_HELD = "pay_when_held"
MOST_HELD_ITEMS = 4
LOSS_ERROR = 0.2
"""How far off a guess at κ is taken to be."""


@dataclass(frozen=True)
class Item:
    """A deadline, and what granting it earns for each unit of requests."""

    deadline_hours: float
    reward_per_unit: float


@dataclass(frozen=True, eq=False)
class Terms:
    """What each tenant grants and is paid: on all its work, or `when_held` past the slot of its arrival."""

    deadline_hours: Floats
    reward_per_unit: Floats
    when_held: bool = field(default=False, kw_only=True)

    def deadline_slots(self, slot_hours: float) -> Ints:
        return whole_slots(self.deadline_hours, slot_hours)

    def part(self, tenants: slice, factor: float) -> "Terms":
        """Some tenants' terms, for a unit that many times as large."""
        rewards = self.reward_per_unit[tenants] * factor
        return Terms(self.deadline_hours[tenants], rewards, when_held=self.when_held)


@dataclass(frozen=True)
class RateCard:
    """Reward against deadline: the curve ρ·ln(1 + D) up to `max_deadline_hours`, or else a list of items.

    Items rise in deadline. Granting nothing for nothing is always open, and is not listed. A card that
    is `usable_only` pays for a declared deadline only as far as work could wait for it. One for jobs may
    have a `pause_credit`, for each machine-hour that is paused.
    """

    policy: str
    reward_factor: float | None = None
    max_deadline_hours: float = 0.0
    items: tuple[Item, ...] = ()
    usable_only: bool = True
    pause_credit: float | None = None

    @property
    def pays(self) -> bool:
        rewards = self.reward_factor, self.pause_credit, *(item.reward_per_unit for item in self.items)
        return any(rewards)

    @property
    def when_held(self) -> bool:
        return self.policy == PAY_WHEN_HELD

    @property
    def reprices(self) -> bool:
        """Whether shortening a deadline cuts the cycle's reward. Held work has waited, and keeps its own."""
        return self.usable_only and not self.when_held

    def predicted(self, loss_per_hour: Floats) -> Terms:
        """What tenants choose, given each one's κ (infinite if inflexible). A tie goes to the longer item."""
        if self.reward_factor is not None:
            with np.errstate(all="ignore"):
                best = np.where(loss_per_hour > 0, self.reward_factor / loss_per_hour - 1, np.inf)
            # Rounding only removes float noise, so that 0.33 / 0.11 - 1 is 2.
            return self.declared(np.round(np.clip(best, 0, self.max_deadline_hours + 1), 12))
        deadlines, rewards = self._points()
        gains = rewards - np.minimum(loss_per_hour, 1e30)[:, None] * deadlines
        tied = gains >= gains.max(axis=1, keepdims=True) - 1e-12 * rewards.max()
        return self.declared(np.where(tied, deadlines, 0).max(axis=1))

    def declared(self, deadline_hours: Floats) -> Terms:
        """The terms for tenants that grant these deadlines: the most that the card asks within each."""
        if self.reward_factor is not None:
            used = np.minimum(deadline_hours, self.max_deadline_hours)
            return Terms(used, self.reward_factor * np.log1p(used))
        deadlines, rewards = self._points()
        chosen = np.searchsorted(deadlines, deadline_hours + 1e-6, side="right") - 1
        return Terms(deadlines[chosen], rewards[chosen], when_held=self.when_held)

    def revealed_loss(self, deadline_hours: float) -> tuple[float, float]:
        """The range of κ for which granting this deadline is a best choice."""
        used = float(self.declared(np.array([deadline_hours])).deadline_hours[0])
        if self.reward_factor is not None:
            if used >= self.max_deadline_hours:
                return 0.0, self.reward_factor / (1 + used) if used else math.inf
            # Tenants declare round figures, so allow half an hour either way.
            highest = self.reward_factor / (1 + max(used - 0.5, 0)) if used else math.inf
            return self.reward_factor / (1.5 + used), highest
        deadlines, rewards = self._points()
        others = deadlines != used
        slopes = (rewards[others] - rewards[~others]) / (deadlines[others] - used)
        longer = deadlines[others] > used
        return float(slopes[longer].max(initial=0.0)), float(slopes[~longer].min(initial=math.inf))

    def likely_loss(self, deadline_hours: float, guess: float) -> float:
        """The guess at κ, or if a tenant's choice of this deadline belies it, a κ that fits the choice."""
        lowest, highest = self.revealed_loss(deadline_hours)
        # At its lowest, κ would have made the tenant take the next longer deadline.
        if lowest * (1 + 1e-9) < guess <= highest * (1 + 1e-9) or lowest == guess == 0:
            return guess
        if self.reward_factor is not None and 0 < deadline_hours < self.max_deadline_hours:
            return self.reward_factor / (1 + deadline_hours)
        return highest if guess > highest else min(lowest * (1 + LOSS_ERROR), (lowest + highest) / 2)

    def scaled(self, factor: float) -> "RateCard":
        """For a unit that many times as large."""
        items = tuple(Item(one.deadline_hours, factor * one.reward_per_unit) for one in self.items)
        return replace(self, reward_factor=self.reward_factor and factor * self.reward_factor, items=items)

    def with_steps(self, deadline_hours: Iterable[float]) -> "RateCard":
        """A menu with items added between its own, priced so that no tenant prefers them to those."""
        deadlines, rewards = self._points()
        steps = [Item(hours, float(np.interp(hours, deadlines, rewards))) for hours in deadline_hours]
        return replace(self, items=tuple(sorted([*self.items, *steps], key=lambda item: item.deadline_hours)))

    def listed(self, slot_hours: float) -> list[Item]:
        """The card as a table. A curve is shown at each deadline that buys another slot."""
        if self.reward_factor is None:
            return [Item(0.0, 0.0), *self.items]
        count = int(whole_slots(np.array(self.max_deadline_hours), slot_hours)) if self.pays else 0
        terms = self.declared(np.arange(count + 1, dtype=np.float64) * slot_hours)
        return list(map(Item, terms.deadline_hours.tolist(), terms.reward_per_unit.tolist()))

    def _points(self) -> tuple[Floats, Floats]:
        return (
            np.array([0.0, *(item.deadline_hours for item in self.items)]),
            np.array([0.0, *(item.reward_per_unit for item in self.items)]),
        )


NO_OFFER = RateCard("none", reward_factor=0.0)


def whole_slots(deadline_hours: Floats, slot_hours: float) -> Ints:
    slots: Ints = np.floor(deadline_hours / slot_hours + 1e-9).astype(np.int64)
    return slots


def mean_held_reward(rewards: Floats, units: Floats) -> Floats:
    """What a site pays for a held unit, over the last axis. Any share of the `units` is as likely to be held.

    It holds the longest deadlines first, and those are the dearest, so they count for more than their share.
    """
    order = np.argsort(-rewards, axis=-1, kind="stable")
    rewards, units = (np.take_along_axis(one, order, -1) for one in (rewards, (units + 1e-9) * (rewards > 0)))
    left = 1 - units.cumsum(axis=-1) / np.maximum(units.sum(axis=-1, keepdims=True), 1e-300)
    return np.asarray((rewards * -np.diff(left**2, axis=-1, prepend=1)).sum(axis=-1))
