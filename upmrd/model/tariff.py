"""The charges that make up a power bill. A tariff source returns a list of them for one cycle."""

import math
from calendar import monthrange
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pandas as pd

from upmrd.model.arrays import Floats, Mask
from upmrd.model.coincident import CoincidentCharge, PeakShares
from upmrd.model.demand_response import DemandResponse, PricedEvent
from upmrd.model.slots import Slots


@dataclass(frozen=True)
class Tier:
    """The price of each unit up to a running total. The last tier has no limit."""

    price: float
    up_to: float = math.inf


@dataclass(frozen=True, eq=False)
class EnergyCharge:
    """A price for each kWh: one number, or one for each slot.

    A market price sets `published_at`, the instant at which each slot's price comes out, so that a backtest
    cannot see it sooner. It may then hold NaN for prices that it lacks. upmrd forecasts those that are not
    out yet; with `forecast_missing`, also any after the last known price, however long ago that was.
    """

    name: str
    per_kwh: float | Floats
    published_at: pd.DatetimeIndex | None = None
    forecast_missing: bool = False


@dataclass(frozen=True, eq=False)
class ExportCredit:
    """What each kWh that is exported earns: one number, or one for each slot."""

    name: str
    per_kwh: float | Floats


@dataclass(frozen=True, eq=False)
class TieredEnergyCharge:
    """Energy priced in blocks of the whole cycle's kWh. Slots in `window` pay their share of each block.

    With `per_peak_kw`, the blocks' limits are in kWh for each kW of the cycle's peak. That is raised to the
    contract and ratchet floor of the demand charge that `billed_demand` names, among those of its source.
    """

    name: str
    tiers: tuple[Tier, ...]
    window: Mask | None = None
    per_peak_kw: bool = False
    interval_minutes: int | None = None
    billed_demand: str | None = None


@dataclass(frozen=True)
class Ratchet:
    """Billed demand is at least `share` of the highest peak in the last `lookback_months`.

    Only peaks in the calendar `months` count. `earlier_peaks_kw` maps YYYY-MM to peaks from before upmrd's
    own records. `monthly_per_kw` gives the demand price from January to December where it varies, so that
    the planner can value the floor that it leaves to later cycles.
    """

    share: float
    lookback_months: int = 11
    months: tuple[int, ...] = tuple(range(1, 13))
    earlier_peaks_kw: Mapping[str, float] = field(default_factory=dict)
    monthly_per_kw: tuple[float, ...] | None = None


@dataclass(frozen=True)
class YearlyPeak:
    """The price is for a calendar `year`. Each cycle bills its share, and bills a new peak back to January.

    A cycle across New Year takes a charge for each year, under different names. `earlier_peaks_kw` is as in
    a `Ratchet`.
    """

    year: int
    earlier_peaks_kw: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class DemandCharge:
    """A price for each kW of the highest power within `window` (default: every slot).

    Power is averaged over `interval_minutes` (default: one slot). Billed demand is at least `contract_kw`.
    Peaks are remembered by `name`, so keep it the same from cycle to cycle.
    """

    name: str
    per_kw: float | tuple[Tier, ...]
    window: Mask | None = None
    interval_minutes: int | None = None
    contract_kw: float = 0.0
    ratchet: Ratchet | None = None
    yearly: YearlyPeak | None = None

    @property
    def tiers(self) -> tuple[Tier, ...]:
        return self.per_kw if isinstance(self.per_kw, tuple) else (Tier(self.per_kw),)


@dataclass(frozen=True)
class FixedCharge:
    """An amount due for the cycle whatever is used."""

    name: str
    amount: float


@dataclass(frozen=True)
class MinimumCharge:
    """The least that the cycle's whole bill can be."""

    name: str
    amount: float


Charge = (
    EnergyCharge
    | TieredEnergyCharge
    | DemandCharge
    | FixedCharge
    | MinimumCharge
    | CoincidentCharge
    | ExportCredit
    | DemandResponse
)

PeakHistory = Mapping[str, Mapping[str, float]]
"""Metered peaks in kW, by demand charge and then by billing month."""


@dataclass(frozen=True, eq=False)
class Carbon:
    """The grid's intensity in each slot. `price_per_tonne` steers decisions, and is on no bill."""

    g_per_kwh: Floats
    price_per_tonne: float = 0.0
    forecast_slots: int = 0

    @property
    def price_per_kwh(self) -> Floats:
        return self.g_per_kwh * self.price_per_tonne / 1e6

    def kg(self, grid_kwh: Floats) -> float:
        """Of the energy drawn. Exports take nothing off."""
        return float(self.g_per_kwh @ np.maximum(grid_kwh, 0)) / 1000


@dataclass(frozen=True, eq=False)
class Tariff:
    """Every charge of one cycle, with all prices known or forecast.

    `peaks_so_far_kw` holds, by demand charge, what the cycle had reached before upmrd's records begin.
    Coincident charges are not among the `charges`, as what they come to depends on when one asks.
    `events` are the `contracts`' that have yet to end. They are paid beside the bill.
    """

    slots: Slots
    charges: tuple[Charge, ...]
    earlier_peaks_kw: PeakHistory = field(default_factory=dict)
    peaks_so_far_kw: Mapping[str, float] = field(default_factory=dict)
    price_is_forecast: Mask | None = None
    coincident: tuple[PeakShares, ...] = ()
    carbon: Carbon | None = None
    events: tuple[PricedEvent, ...] = ()

    @property
    def contracts(self) -> list[DemandResponse]:
        return [charge for charge in self.charges if isinstance(charge, DemandResponse)]

    @property
    def committed_payment(self) -> float:
        return sum((one.committed_payment(self.slots) for one in self.contracts), 0.0)

    @property
    def demand_charges(self) -> list[DemandCharge]:
        return [charge for charge in self.charges if isinstance(charge, DemandCharge)]

    @property
    def price_per_kwh(self) -> Floats:
        """Each slot's energy price, leaving out tiered charges."""
        prices = [charge.per_kwh for charge in self.charges if isinstance(charge, EnergyCharge)]
        return np.zeros(self.slots.count) + sum(prices)

    @property
    def export_per_kwh(self) -> Floats:
        return np.zeros(self.slots.count) + sum(
            one.per_kwh for one in self.charges if isinstance(one, ExportCredit)
        )

    @property
    def forecast_slots(self) -> Mask:
        """Where the price is a forecast."""
        if self.price_is_forecast is None:
            return np.zeros(self.slots.count, dtype=bool)
        return self.price_is_forecast

    @property
    def peak_chances(self) -> Floats:
        """That each slot holds a peak of the grid, by the coincident charge that makes it likeliest."""
        chances = [np.zeros(self.slots.count), *(one.chances(self.slots) for one in self.coincident)]
        return np.asarray(np.max(chances, axis=0))

    def for_control(self) -> "Tariff":
        return replace(self, coincident=tuple(one.for_control() for one in self.coincident))

    def peaks_by_month(self, charge: DemandCharge) -> dict[int, float]:
        """A charge's known earlier peaks, keyed by months after this cycle's (so all negative)."""
        configured = charge.ratchet.earlier_peaks_kw if charge.ratchet else {}
        this_month = _month_number(self.slots.billing_month)
        peaks: dict[int, float] = {}
        for month, peak_kw in (*configured.items(), *self.earlier_peaks_kw.get(charge.name, {}).items()):
            if (offset := _month_number(month) - this_month) < 0:
                peaks[offset] = max(peak_kw, peaks.get(offset, 0.0))
        return peaks

    def calendar_month(self, months_later: int = 0) -> int:
        """1 to 12."""
        return (_month_number(self.slots.billing_month) + months_later) % 12 + 1

    def floor_kw(self, charge: DemandCharge, months_later: int = 0) -> float:
        """The least billed demand that the contract and earlier cycles impose, now or in a later month."""
        ratchet = charge.ratchet
        if ratchet is None:
            return max([charge.contract_kw, *self.peaks_of_year(charge).values()])
        counted = [
            peak_kw
            for offset, peak_kw in self.peaks_by_month(charge).items()
            if months_later - offset <= ratchet.lookback_months
            and self.calendar_month(offset) in ratchet.months
        ]
        return max(charge.contract_kw, ratchet.share * max(counted, default=0.0))

    def sizing_demand(self, charge: TieredEnergyCharge) -> DemandCharge | None:
        return next((one for one in self.demand_charges if one.name == charge.billed_demand), None)

    def peaks_of_year(self, charge: DemandCharge) -> dict[str, float]:
        """A yearly charge's known peaks from before this cycle, by month."""
        if charge.yearly is None:
            return {}
        year, this_month = str(charge.yearly.year), self.slots.label(0)[:7]
        peaks = dict(self.earlier_peaks_kw.get(charge.name, {}))
        for month, peak_kw in charge.yearly.earlier_peaks_kw.items():
            if month.startswith(year) and month < this_month:
                peaks[month] = max(peak_kw, peaks.get(month, 0.0))
        return peaks

    def shares_of_year(self, yearly: YearlyPeak) -> tuple[float, float]:
        """How much of the year has passed at the cycle's start and end, with each month a twelfth."""

        def passed(index: int) -> float:
            day = date.fromisoformat(self.slots.label(index)[:10])
            months = day.month - 1 + (day.day - 1) / monthrange(day.year, day.month)[1]
            return min(max(day.year - yearly.year + months / 12, 0.0), 1.0)

        return passed(0), passed(self.slots.count)

    def lacks_earlier_peak(self, charge: DemandCharge) -> bool:
        """Whether a yearly charge may have peaked in an earlier part of its year that is unknown."""
        yearly = charge.yearly
        if yearly is None or not self.shares_of_year(yearly)[0]:
            return False
        is_given = any(month.startswith(str(yearly.year)) for month in yearly.earlier_peaks_kw)
        months = self.peaks_of_year(charge)
        return not months or not (is_given or min(months) <= f"{yearly.year}-01")


def on_other_slots(
    charge: Charge, prices: Callable[[Floats | float], Floats], window: Callable[[Mask], Mask]
) -> Charge:
    """With what it holds by slot passed through those functions. Its prices are then taken as known."""
    if isinstance(charge, EnergyCharge):
        return EnergyCharge(charge.name, prices(charge.per_kwh))
    if isinstance(charge, ExportCredit):
        return replace(charge, per_kwh=prices(charge.per_kwh))
    if isinstance(charge, DemandCharge | TieredEnergyCharge) and charge.window is not None:
        return replace(charge, window=window(charge.window))
    return charge


def _month_number(month: str) -> int:
    return int(month[:4]) * 12 + int(month[5:7]) - 1
