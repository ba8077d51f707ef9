"""A pool's tenants, and their terms under a rate card."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from upmrd.model.arrays import Floats, Ints, Mask
from upmrd.model.memo import memoised
from upmrd.model.offer import RateCard, Terms, whole_slots
from upmrd.model.site import Fleet
from upmrd.model.tenant import Pricing, Tenant


@dataclass(frozen=True, eq=False)
class Roster:
    """A pool's tenants as arrays. Each one's load is one of `columns`, times its scale."""

    names: tuple[str, ...]
    columns: tuple[str, ...]
    column_of: Ints
    scale: Floats
    loss_per_hour: Floats
    """κ, infinite for tenants that are not flexible."""
    declared_hours: Floats
    """NaN for tenants that have declared nothing."""
    pause_loss: Floats
    """Infinite for tenants that have none."""
    declared_pause: Floats
    """1 for tenants that have said yes to pauses, 0 for no, and NaN for neither."""
    own_price: Floats
    """For a request, and NaN for tenants that pay the pool's."""

    @classmethod
    def of(cls, tenants: Sequence[Tenant], requests_per_unit: float = 1.0) -> "Roster":
        numbers: dict[str, int] = {}
        column_of = [numbers.setdefault(tenant.series, len(numbers)) for tenant in tenants]
        return cls(
            tuple(tenant.name for tenant in tenants),
            tuple(numbers),
            np.array(column_of),
            np.array([tenant.scale for tenant in tenants]),
            np.array([math.inf if one.loss_per_hour is None else one.loss_per_hour for one in tenants]),
            np.array([math.nan if one.deadline_hours is None else one.deadline_hours for one in tenants]),
            np.array([math.inf if one.pause_loss is None else one.pause_loss for one in tenants]),
            np.full(len(tenants), math.nan),
            np.array([one.price_per_unit for one in tenants], dtype=float) / requests_per_unit,
        )

    def price_per_request(self, pricing: Pricing) -> Floats:
        return np.where(np.isnan(self.own_price), pricing.price_per_request, self.own_price)

    def rent_per_machine_hour(self, pricing: Pricing, fleet: Fleet) -> float:
        """What a machine earns, by the mean of the tenants' prices."""
        return float(self.price_per_request(pricing).mean()) * fleet.requests_per_machine_hour

    def is_charged(self, pricing: Pricing) -> bool:
        return pricing.price_per_unit is not None or not np.isnan(self.own_price).all()

    def by_tenant(self, series: Floats) -> Floats:
        """From a last axis of columns to one of tenants."""
        return series[..., self.column_of] * self.scale

    @cached_property
    def weights(self) -> Floats:
        """How many times each column counts in the total."""
        return np.bincount(self.column_of, self.scale, len(self.columns)).astype(float)

    def total(self, series: Floats) -> Floats:
        return series @ self.weights

    def by_deadline(self, series: Floats, deadline_slots: Ints) -> tuple[Ints, Floats]:
        """The distinct deadlines in rising order, and a column of requests for each."""
        deadlines, weights = _weights_by_deadline(
            deadline_slots, self.column_of, self.scale, len(self.columns)
        )
        return deadlines, series @ weights

    def terms(self, card: RateCard, pricing: Pricing, slot_hours: float) -> Terms:
        """Declarations in place of predictions."""
        predicts = pricing.undeclared == "predicted"
        return agreed_terms(card, self.loss_per_hour, self.declared_hours, predicts, slot_hours)

    def agree_to_pauses(self, card: RateCard, terms: Terms) -> Mask:
        """A pause counts against a deadline, so it takes one. A yes lapses under a card that pays nothing."""
        credit = -1.0 if card.pause_credit is None else card.pause_credit
        agrees = (self.pause_loss <= credit) | ((self.declared_pause == 1) & (credit > 0))
        return np.asarray(agrees & (self.declared_pause != 0) & (terms.deadline_hours > 0))


@memoised
def _weights_by_deadline(
    deadline_slots: Ints, column_of: Ints, scale: Floats, width: int
) -> tuple[Ints, Floats]:
    deadlines, class_of = np.unique(deadline_slots, return_inverse=True)
    weights = np.zeros((width, len(deadlines)))
    np.add.at(weights, (column_of, class_of), scale)
    return deadlines, weights


@memoised
def agreed_terms(
    card: RateCard, loss_per_hour: Floats, declared_hours: Floats, predicts: bool, slot_hours: float
) -> Terms:
    predicted_hours = card.predicted(loss_per_hour).deadline_hours if predicts else 0.0
    hours = card.declared(np.nan_to_num(declared_hours)).deadline_hours
    if card.usable_only:
        hours = whole_slots(hours, slot_hours).astype(float) * slot_hours
    terms = card.declared(np.where(np.isnan(declared_hours), predicted_hours, hours))
    # A declaration outlives its card. Under one that pays nothing for it, it is not held to.
    unpaid = (terms.reward_per_unit == 0) & (loss_per_hour > 0)
    return replace(terms, deadline_hours=np.where(unpaid, 0.0, terms.deadline_hours))
