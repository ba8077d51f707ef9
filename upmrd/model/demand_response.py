"""A contract that pays for drawing less in events, and the price that it puts on power in each."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.power_cost import PowerCost, level_in
from upmrd.model.slots import Slots

MAX_LOOKBACK_DAYS = 90
Adjustment = Literal["ratio", "difference", "none"]


@dataclass(frozen=True)
class EventBaseline:
    """What the site is deemed to draw in an event: the mean of the highest X of the last Y like days.

    `business_days` and `other_days` are each X and Y. The adjustment is taken between `adjustment_hours`
    before the start, and moves the baseline by at most the share `adjustment_limit`.
    """

    business_days: tuple[int, int] = (10, 10)
    other_days: tuple[int, int] = (4, 4)
    lookback_days: int = 45
    adjustment: Adjustment = "ratio"
    adjustment_hours: tuple[float, float] = (4, 1)
    adjustment_limit: float = 0.2

    def adjustment_window(self, start: float) -> tuple[float, float] | None:
        first, last = self.adjustment_hours
        return None if self.adjustment == "none" else (start - 3600 * first, start - 3600 * last)


@dataclass(frozen=True)
class DemandResponse:
    """An event's cut below the `baseline` earns `per_kwh`, and the cycle's mean cut `per_kw_month`.

    With `committed_kw`, that is paid on instead, in each of the `months`, with or without events. Each kWh
    above `firm_kw` in an event costs `penalty_per_kwh`. Offers allow for `events_per_month` in those months,
    in the local `event_hours` of business days. `holidays` are local dates, as YYYY-MM-DD.
    """

    name: str
    baseline: EventBaseline | None = None
    per_kwh: float = 0.0
    per_kw_month: float = 0.0
    committed_kw: float | None = None
    firm_kw: float | None = None
    penalty_per_kwh: float = 0.0
    months: tuple[int, ...] = tuple(range(1, 13))
    events_per_month: float = 2.0
    event_hours: tuple[int, int] = (14, 18)
    holidays: tuple[str, ...] = ()

    @property
    def tariff(self) -> str:
        """The label of its `[[tariff]]` part."""
        return self.name.partition(": ")[0]

    def per_mean_cut_kw(self, cycle: Slots) -> float:
        return self.per_kw_month * months_in(cycle) * (self.committed_kw is None)

    def committed_payment(self, cycle: Slots) -> float:
        in_season = float(np.isin(cycle.local.month, self.months).mean())
        return self.per_kw_month * months_in(cycle) * (self.committed_kw or 0.0) * in_season


def months_in(cycle: Slots) -> float:
    return 1.0 if 28 <= cycle.days <= 31 else cycle.days * 12 / 365


@dataclass(frozen=True)
class PricedEvent:
    """What each kWh less earns in an event, and each above `firm_kw` costs. Times are in Unix seconds.

    One that has not been called `is_likely`. `baseline_kw` is given once its adjustment is known.
    """

    contract: str
    start: int
    stop: int
    per_kwh: float
    firm_kw: float | None = None
    penalty_per_kwh: float = 0.0
    adjustment_window: tuple[float, float] | None = None
    is_likely: bool = False
    baseline_kw: float | None = None


def covered(start: float, stop: float, slots: Slots) -> Floats:
    """The share of each slot that lies in the range."""
    return np.diff(np.clip(slots.edges, start, stop)) / (60 * slots.minutes)


def event_price(events: Iterable[PricedEvent], slots: Slots) -> PowerCost:
    """Each kWh drawn forgoes its payment. It holds no baseline, so nothing is gained by raising one."""
    prices = (one.per_kwh * covered(one.start, one.stop, slots) for one in events)
    return PowerCost("events", None, sum(prices, np.zeros(slots.count)), billed=False)


def adjustment_prices(events: Iterable[PricedEvent], slots: Slots) -> Floats:
    """About what each kWh more would add to a payment by raising its baseline. It is never sought."""
    prices = np.zeros(slots.count)
    for one in events:
        if window := one.adjustment_window:
            prices += one.per_kwh * (one.stop - one.start) / (window[1] - window[0]) * covered(*window, slots)
    return prices


def firm_levels(
    events: Iterable[PricedEvent], slots: Slots, room_kw: Floats | float = 0.0
) -> list[PowerCost]:
    """Each holds in every slot that its events touch, less that room."""
    windows: dict[tuple[float, float], Floats] = {}
    for one in events:
        if one.firm_kw is not None and (shares := covered(one.start, one.stop, slots)).any():
            terms = one.firm_kw, one.penalty_per_kwh
            windows[terms] = windows.get(terms, 0.0) + shares
    return [PowerCost("firm", level_in(own > 0, kw - room_kw), price) for (kw, price), own in windows.items()]


def cost_in_events(events: Iterable[PricedEvent], slots: Slots, grid_kwh: Floats) -> float:
    """Penalties, and the payment that the energy drawn forgoes. Only its differences are money."""
    cost = 0.0
    for one in events:
        over_kwh = 0.0 if one.firm_kw is None else np.maximum(grid_kwh - one.firm_kw * slots.hours, 0)
        by_slot = one.per_kwh * np.maximum(grid_kwh, 0) + one.penalty_per_kwh * over_kwh
        cost += float(covered(one.start, one.stop, slots) @ by_slot)
    return cost


def firm_level_kw(events: Iterable[PricedEvent], slots: Slots, least_per_kwh: float) -> Floats:
    """By slot, the lowest whose penalty is more than that, or infinity."""
    levels = (np.asarray(one.level_kw) for one in firm_levels(events, slots) if one.per_kwh > least_per_kwh)
    return np.asarray(np.min([np.full(slots.count, np.inf), *levels], axis=0))
