"""Everything that one cycle's plan depends on.

One rate card serves every pool of requests. Its unit is the first pool's, and other pools' units count by
their energy. A pool of jobs has a card of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.cycle import Boundary
from upmrd.model.jobs import JobsAhead
from upmrd.model.offer import NO_OFFER, RateCard, Terms
from upmrd.model.roster import Roster, agreed_terms
from upmrd.model.site import NO_BATTERY, Battery, Fleet, Opening, in_pool, is_pooled
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.model.tenant import Pricing

Basis = Literal["given", "forecast", "measured and forecast"]


@dataclass(frozen=True, eq=False)
class PoolLoad:
    """`low` and `high` are the 10th and 90th percentiles of a forecast of all tenants' requests."""

    series: Floats
    basis: Basis
    low: Floats | None = None
    high: Floats | None = None
    periods: tuple[Floats, ...] = ()
    """`series` as in past weeks, wherever it is forecast."""

    def in_period(self, number: int) -> "PoolLoad":
        return PoolLoad(self.periods[number % len(self.periods)], self.basis) if self.periods else self


@dataclass(frozen=True, eq=False)
class CycleLoad:
    pools: tuple[PoolLoad, ...]
    other_kw: Floats | float = 0.0
    solar_kw: Floats | None = None
    periods: tuple["CycleLoad", ...] = ()
    """The same as in past weeks, wherever it is forecast."""

    @property
    def basis(self) -> Basis:
        return next((one.basis for one in self.pools if one.basis != "given"), "given")


@dataclass(frozen=True, eq=False)
class PastPeriod:
    """Some past weeks of load and prices, laid over the cycle wherever it is not yet known."""

    tariff: Tariff
    load: CycleLoad


@dataclass(frozen=True, eq=False)
class PoolProblem:
    """`series` holds requests: a row for each of the `slots` and a column for each of the roster's."""

    name: str
    slots: Slots
    fleet: Fleet
    pricing: Pricing
    roster: Roster
    series: Floats
    opening: Opening
    card_units: float = 1.0
    """How many of the rate card's units one of its own counts for."""
    is_offered: bool = True
    """Whether the rate card is open to its tenants."""
    jobs: JobsAhead | None = None
    job_card: RateCard | None = None
    """In its own unit, once it has been chosen."""
    for_caps_only: bool = False

    @cached_property
    def arrivals(self) -> Floats:
        """All tenants' requests in each slot."""
        return self.roster.total(self.series)

    @cached_property
    def work_kwh(self) -> Floats:
        """What each slot's arrivals take to run, whether or not the fleet has room for them."""
        return self.fleet.steady_kw(self.arrivals / self.requests_per_machine) * self.slots.hours

    @cached_property
    def units(self) -> Floats:
        """Each tenant's priced units over the cycle."""
        return self.roster.by_tenant(self.series.sum(axis=0)) / self.pricing.requests_per_unit

    @property
    def revenue(self) -> float | None:
        prices = self.roster.price_per_request(self.pricing) * self.pricing.requests_per_unit
        return float(prices @ self.units) if self.roster.is_charged(self.pricing) else None

    @property
    def requests_per_machine(self) -> float:
        """What one machine serves in one slot."""
        return self.fleet.requests_per_machine_hour * self.slots.hours

    @property
    def requests_per_card_unit(self) -> float:
        return self.pricing.requests_per_unit / self.card_units

    @property
    def card_units_per_machine(self) -> float:
        return self.requests_per_machine / self.requests_per_card_unit

    def own_card(self, card: RateCard) -> RateCard:
        """The site's, in its own unit."""
        return self.job_card or (card.scaled(self.card_units) if self.is_offered else NO_OFFER)


def on_one_card(pools: Sequence[PoolProblem]) -> tuple[PoolProblem, ...]:
    """So that a kWh of work earns the same in each."""
    unit_kwh = [one.fleet.request_kwh * one.pricing.requests_per_unit for one in pools]
    return tuple(replace(one, card_units=kwh / unit_kwh[0]) for one, kwh in zip(pools, unit_kwh, strict=True))


@dataclass(frozen=True, eq=False)
class Problem:
    """An array by tenant has each pool's tenants in turn, and is in the rate card's unit."""

    tariff: Tariff
    pools: tuple[PoolProblem, ...]
    battery: Battery
    boundary: Boundary
    stored_kwh: float = 0.0
    """In the battery at the start."""
    grid_limit_kw: float = np.inf
    cap_kw: Floats | None = None
    """The power caps, by slot, and infinite where there is none."""
    other_kw: Floats | float = 0.0
    """What else the site draws in each slot. A battery can serve it."""
    solar_kw: Floats | None = None
    periods: tuple[PastPeriod, ...] = ()
    """Where load or prices are forecast, the card is chosen on these."""
    battery_is_idle: bool = False
    """It was found to add too little on them, and is kept for caps, events and prices."""

    @property
    def slots(self) -> Slots:
        return self.tariff.slots

    @property
    def pricing(self) -> Pricing:
        """The policy and its limits, which all pools share."""
        return self.pools[0].pricing

    @property
    def is_pooled(self) -> bool:
        return is_pooled(one.name for one in self.pools)

    @cached_property
    def net_other_kwh(self) -> Floats:
        """Other load less solar."""
        solar_kw = np.zeros(self.slots.count) if self.solar_kw is None else self.solar_kw
        return (self.other_kw - solar_kw) * self.slots.hours

    @cached_property
    def tenants(self) -> list[slice]:
        """Where each pool's are."""
        edges = accumulate((len(one.roster.names) for one in self.pools), initial=0)
        return [slice(*pair) for pair in pairwise(edges)]

    def by_pool(self) -> Iterator[tuple[PoolProblem, slice]]:
        return zip(self.pools, self.tenants, strict=True)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(in_pool(one.name, name) for one in self.pools for name in one.roster.names)

    @cached_property
    def units(self) -> Floats:
        """Each tenant's over the cycle."""
        return np.concatenate([one.units * one.card_units for one in self.pools])

    @cached_property
    def loss_per_hour(self) -> Floats:
        """κ, infinite for tenants that are not flexible."""
        return np.concatenate(
            [
                np.where(one.is_offered, one.roster.loss_per_hour / one.card_units, np.inf)
                for one in self.pools
            ]
        )

    @cached_property
    def declared_hours(self) -> Floats:
        return np.concatenate(
            [np.where(one.is_offered, one.roster.declared_hours, np.nan) for one in self.pools]
        )

    def terms(self, card: RateCard, loss_factor: float = 1.0) -> Terms:
        """Declarations in place of predictions."""
        loss, predicts = self.loss_per_hour * loss_factor, self.pricing.undeclared == "predicted"
        return agreed_terms(card, loss, self.declared_hours, predicts, self.slots.hours)

    @property
    def revenue(self) -> float | None:
        """Of the pools that have a usage price."""
        priced = [one.revenue for one in self.pools if one.revenue is not None]
        return sum(priced) if priced else None

    @property
    def one_machine_kw(self) -> float:
        """The most that rounding up to whole machines can add to a slot."""
        return sum(one.fleet.one_machine_kw(self.slots.hours) for one in self.pools)

    @property
    def least_kw(self) -> float:
        """What the machines draw with no work."""
        return sum(one.fleet.least_kw for one in self.pools)

    def without_battery(self) -> "Problem":
        return replace(self, battery=NO_BATTERY, stored_kwh=0.0)

    def with_pools(self, change: Callable[[PoolProblem], PoolProblem]) -> "Problem":
        return replace(self, pools=tuple(map(change, self.pools)))

    def with_policy(self, policy: str) -> "Problem":
        return self.with_pools(
            lambda one: replace(one, pricing=one.pricing.model_copy(update={"policy": policy}))
        )

    def on(self, period: PastPeriod) -> "Problem":
        load = period.load
        pools = tuple(
            replace(one, series=past.series) for one, past in zip(self.pools, load.pools, strict=True)
        )
        return replace(
            self,
            tariff=period.tariff,
            pools=pools,
            other_kw=load.other_kw,
            solar_kw=load.solar_kw,
            periods=(),
        )
