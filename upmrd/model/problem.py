"""Everything that one cycle's plan depends on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.cycle import Boundary
from upmrd.model.memo import memoised
from upmrd.model.offer import RateCard, Terms, whole_slots
from upmrd.model.site import Battery, Opening, Site
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.model.tenant import Pricing, Tenant

Basis = Literal["given", "forecast", "measured and forecast"]


@dataclass(frozen=True, eq=False)
class Roster:
    """The tenants as arrays. Each one's load is one of `columns`, times its scale."""

    names: tuple[str, ...]
    columns: tuple[str, ...]
    column_of: Ints
    scale: Floats
    loss_per_hour: Floats
    """κ, infinite for tenants that are not flexible."""
    declared_hours: Floats
    """NaN for tenants that have declared nothing."""

    @classmethod
    def of(cls, tenants: Sequence[Tenant]) -> "Roster":
        numbers: dict[str, int] = {}
        column_of = [numbers.setdefault(tenant.series, len(numbers)) for tenant in tenants]
        return cls(
            tuple(tenant.name for tenant in tenants),
            tuple(numbers),
            np.array(column_of),
            np.array([tenant.scale for tenant in tenants]),
            np.array([math.inf if one.loss_per_hour is None else one.loss_per_hour for one in tenants]),
            np.array([math.nan if one.deadline_hours is None else one.deadline_hours for one in tenants]),
        )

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
        return _terms(
            card, self.loss_per_hour, self.declared_hours, pricing.undeclared == "predicted", slot_hours
        )


@memoised
def _weights_by_deadline(
    deadline_slots: Ints, column_of: Ints, scale: Floats, width: int
) -> tuple[Ints, Floats]:
    deadlines, class_of = np.unique(deadline_slots, return_inverse=True)
    weights = np.zeros((width, len(deadlines)))
    np.add.at(weights, (column_of, class_of), scale)
    return deadlines, weights


@memoised
def _terms(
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


@dataclass(frozen=True, eq=False)
class CycleLoad:
    """`low` and `high` are the 10th and 90th percentiles of a forecast of all tenants' requests."""

    series: Floats
    basis: Basis
    low: Floats | None = None
    high: Floats | None = None
    other_kw: Floats | float = 0.0
    periods: tuple[tuple[Floats, Floats | float], ...] = ()
    """`series` and `other_kw` as in past weeks, wherever they are forecast."""


@dataclass(frozen=True, eq=False)
class PastPeriod:
    """Some past weeks of load and prices, laid over the cycle wherever it is not yet known."""

    tariff: Tariff
    series: Floats
    other_kw: Floats | float


@dataclass(frozen=True, eq=False)
class Problem:
    """`series` holds requests: a row for each of the tariff's slots and a column for each of the roster's."""

    tariff: Tariff
    roster: Roster
    series: Floats
    pricing: Pricing
    site: Site
    battery: Battery
    boundary: Boundary
    opening: Opening
    cap_kw: Floats | None = None
    """The power caps, by slot, and infinite where there is none."""
    other_kw: Floats | float = 0.0
    """What else the meter reads in each slot. A battery can serve it."""
    periods: tuple[PastPeriod, ...] = ()
    """Where load or prices are forecast, the card is chosen on these."""

    @property
    def slots(self) -> Slots:
        return self.tariff.slots

    @cached_property
    def arrivals(self) -> Floats:
        """All tenants' requests in each slot."""
        return self.roster.total(self.series)

    @cached_property
    def other_kwh(self) -> Floats:
        """It is negative where the model overstates the site, but never takes the meter below zero."""
        return np.maximum(self.other_kw * self.slots.hours, -self.work_kwh)

    @cached_property
    def work_kwh(self) -> Floats:
        """What each slot's arrivals take to run, whether or not the fleet has room for them."""
        return self.site.steady_kw(self.arrivals / self.requests_per_machine) * self.slots.hours

    @cached_property
    def units(self) -> Floats:
        """Each tenant's priced units over the cycle."""
        return self.roster.by_tenant(self.series.sum(axis=0)) / self.pricing.requests_per_unit

    @property
    def revenue(self) -> float | None:
        price = self.pricing.price_per_unit
        return None if price is None else float(price * self.units.sum())

    @property
    def requests_per_machine(self) -> float:
        """What one machine serves in one slot."""
        return self.site.requests_per_machine_hour * self.slots.hours

    @property
    def units_per_machine(self) -> float:
        return self.requests_per_machine / self.pricing.requests_per_unit

    def on(self, period: PastPeriod) -> "Problem":
        return replace(self, **vars(period), periods=())
