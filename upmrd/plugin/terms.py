"""Contract terms that tariff plugins share: windows, holidays, demand terms, fixed and minimum charges."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, field_validator, model_validator

from upmrd.model.arrays import Mask
from upmrd.model.options import Options
from upmrd.model.slots import Slots
from upmrd.model.tariff import (
    Charge,
    DemandCharge,
    EnergyCharge,
    ExportCredit,
    FixedCharge,
    MinimumCharge,
    Ratchet,
    Tier,
    TieredEnergyCharge,
    YearlyPeak,
)
from upmrd.plugin.base import Context, TariffSource
from upmrd.plugin.checks import MAX_AMOUNT, MAX_PRICE

__all__ = ["Contract", "EarlierPeaks", "Holidays", "Price", "Weekdays", "holiday_dates", "holiday_slots"]

MAX_BLOCKS = 100
_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday")
_FULL_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday", "holidays")
_ALL_MONTHS = tuple(range(1, 13))

_Month = Annotated[int, Field(ge=1, le=12, strict=True)]
_Hour = Annotated[float, Field(ge=0, le=24, strict=True)]
_DemandPrice = Annotated[float, Field(ge=0, le=MAX_PRICE, strict=True)]


def _holiday_entries(given: object) -> tuple[date | str, ...]:
    entries: list[date | str] = []
    for entry in given if isinstance(given, list | tuple) else [given]:
        if type(entry) is date:
            entries.append(entry)
        elif isinstance(entry, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", entry):
            entries.append(date.fromisoformat(entry))
        elif isinstance(entry, str):
            _calendar_days(entry.upper(), ())
            entries.append(entry.upper())
        else:
            raise ValueError(f'{entry} is not a holiday; give a date such as 2026-12-24, "NERC" or "US"')
    return tuple(entries)


class Block(Options):
    price: float = Field(ge=-MAX_PRICE, le=MAX_PRICE, description="For each kWh or kW in the block.")
    up_to: float | None = Field(None, gt=0, le=MAX_AMOUNT, description="The total at which the block ends.")


_BLOCKS = TypeAdapter(Annotated[tuple[Block, ...], Field(min_length=1, max_length=MAX_BLOCKS)])
_NUMBER = TypeAdapter(Annotated[float, Field(ge=-MAX_PRICE, le=MAX_PRICE, allow_inf_nan=False)])


def _price_or_blocks(given: object, signed: bool) -> float | tuple[Block, ...]:
    """Not left to a union, whose faults would name both of its members."""
    if isinstance(given, bool | dict):
        raise ValueError("should be a number, or blocks such as [{up_to = 1500, price = 2.0}, {price = 1.5}]")
    priced = (
        _BLOCKS.validate_python(given) if isinstance(given, list | tuple) else _NUMBER.validate_python(given)
    )
    if not signed and min(tier.price for tier in _tiers(priced)) < 0:
        raise ValueError("should be greater than or equal to 0")
    if isinstance(priced, tuple):
        *limits, last = (block.up_to or 0 for block in priced)
        if last:
            raise ValueError("the last block has an up_to; add a block without one, to price the rest")
        if not (np.diff(limits, prepend=0) > 0).all():
            raise ValueError(
                "each block but the last needs an up_to above the one before; it is a running total"
            )
    return priced


def _tiers(priced: float | tuple[Block, ...]) -> tuple[Tier, ...]:
    if isinstance(priced, tuple):
        return tuple(Tier(block.price, block.up_to or math.inf) for block in priced)
    return (Tier(priced),)


Price = Annotated[float | tuple[Block, ...], BeforeValidator(partial(_price_or_blocks, signed=False))]
"""An option that is one price, or blocks of rising use with a price each. None is negative."""

_SignedPrice = Annotated[float | tuple[Block, ...], BeforeValidator(partial(_price_or_blocks, signed=True))]


def _keyed_by_month(peaks: object) -> object:
    for month in peaks if isinstance(peaks, dict) else ():
        if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", str(month)):
            raise ValueError(f'{month!r} is not a billing month; write it like {{ "2026-07" = 1200 }}')
    return peaks


def _short_day_names(days: tuple[str, ...], count: int) -> tuple[str, ...]:
    """Each must be among the first `count` of the days."""
    short = dict(zip(_FULL_DAYS[:count] + _DAYS[:count], _DAYS[:count] * 2, strict=True))
    if unknown := [day for day in days if day.lower() not in short]:
        raise ValueError(f"{unknown[0]!r} is not a day; use {', '.join(_DAYS[:count])}")
    return tuple(short[day.lower()] for day in days)


Weekdays = Annotated[tuple[str, ...], AfterValidator(partial(_short_day_names, count=7))]
"""An option that lists days of the week by name. They come as `mon` to `sun`."""

_WindowDays = Annotated[tuple[str, ...], AfterValidator(partial(_short_day_names, count=8))]

Holidays = Annotated[tuple[date | str, ...], BeforeValidator(_holiday_entries)]
"""An option that lists dates and calendars: `NERC`, a country such as `US`, or a region such as `DE-BY`."""

EarlierPeaks = Annotated[
    dict[str, Annotated[float, Field(ge=0, le=MAX_AMOUNT, strict=True)]], BeforeValidator(_keyed_by_month)
]
"""An option that maps billing months, as YYYY-MM, to metered peaks in kW."""


def holiday_dates(holidays: Iterable[date | str], years: Collection[int]) -> list[date]:
    """The dates among `holidays`, and those of its calendars in these years."""
    return [
        day
        for entry in holidays
        for day in (_calendar_days(entry, years) if isinstance(entry, str) else [entry])
    ]


def holiday_slots(holidays: Iterable[date | str], slots: Slots) -> Mask:
    """True for each slot whose local date is one of `holidays`."""
    local_days = slots.local.tz_localize(None).to_numpy().astype("datetime64[D]")
    return np.isin(local_days, np.array(holiday_dates(holidays, _years(slots)), dtype="datetime64[D]"))


def _years(slots: Slots) -> range:
    return range(slots.local[0].year, slots.local[-1].year + 1)


def _calendar_days(calendar: str, years: Iterable[int]) -> list[date]:
    if calendar == "NERC":
        return [day for year in years for day in _nerc_days(year)]
    import holidays

    country, _, region = calendar.partition("-")
    try:
        return list(holidays.country_holidays(country, subdiv=region or None, years=years))
    except NotImplementedError:
        raise ValueError(
            f'{calendar!r} is not a holiday calendar; use "NERC", a country code such as "US", '
            'a region such as "DE-BY", or dates such as 2026-12-24'
        ) from None


def _nerc_days(year: int) -> list[date]:
    """The six off-peak days of North American power markets. Only one on a Sunday moves, to Monday."""

    def first(weekday: int, month: int, from_day: int) -> date:
        return date(year, month, from_day + (weekday - date(year, month, from_day).weekday()) % 7)

    fixed = [date(year, 1, 1), date(year, 7, 4), date(year, 12, 25)]
    observed = [day.replace(day=day.day + (day.weekday() == 6)) for day in fixed]
    return [*observed, first(0, 5, 25), first(0, 9, 1), first(3, 11, 22)]


class RatchetTerms(Options):
    share: float = Field(gt=0, le=1, description="Billed demand is at least this share of the earlier peak.")
    lookback_months: int = Field(11, ge=1, le=120, description="How many earlier months count.")
    months: tuple[_Month, ...] = Field(_ALL_MONTHS, min_length=1, description="Whose peaks count.")
    earlier_peaks_kw: EarlierPeaks = Field({}, description="Peaks from before upmrd's own records.")


class Contract(TariffSource):
    """A tariff source of flat prices within a window, with the terms that supply contracts add."""

    energy_per_kwh: _SignedPrice | None = Field(None, description="The price of each kWh in the window.")
    export_per_kwh: float = Field(
        0.0, ge=0, le=MAX_PRICE, description="What each kWh exported in the window earns."
    )
    demand_per_kw: Price | None = Field(None, description="The price of each kW of the window's peak.")
    monthly_demand_per_kw: tuple[_DemandPrice, ...] | None = Field(
        None, min_length=12, max_length=12, description="Instead: a price for each billing month."
    )
    yearly_demand_per_kw: Price | None = Field(
        None, description="The price, for a year, of each kW of the calendar year's peak."
    )
    earlier_peaks_kw: EarlierPeaks = Field(
        {}, description="For a yearly peak: those from before upmrd began."
    )
    hours: tuple[_Hour, _Hour] = Field((0, 24), description="The window's local hours, end excluded.")
    weekdays: _WindowDays = Field(_DAYS[:7], min_length=1, description="The window's days.")
    months: tuple[_Month, ...] = Field(_ALL_MONTHS, min_length=1, description="The window's months.")
    months_by: Literal["date", "billing_month"] = Field(
        "date", description="Whether `months` goes by each slot's date or by the whole cycle's billing month."
    )
    holidays: Holidays = Field((), description="Days that count as `holiday` instead of their weekday.")
    demand_interval_minutes: int | None = Field(
        None, ge=1, le=1440, description="The meter averages demand over this long; one slot if unset."
    )
    contract_kw: float = Field(0.0, ge=0, le=MAX_AMOUNT, description="The least billed demand.")
    ratchet: RatchetTerms | None = Field(None, description="A floor on billed demand set by earlier peaks.")
    fixed_per_cycle: float = Field(0.0, ge=-MAX_PRICE, le=MAX_PRICE, description="Due in every cycle.")
    fixed_per_day: float = Field(0.0, ge=-MAX_PRICE, le=MAX_PRICE, description="Due for each day of a cycle.")
    minimum_per_cycle: float | None = Field(
        None, ge=0, le=MAX_AMOUNT, description="The least that the whole bill can be."
    )

    @field_validator("hours", mode="before")
    @classmethod
    def _from_and_to(cls, hours: object) -> object:
        if not isinstance(hours, list | tuple) or len(hours) != 2:
            raise ValueError("should be [from, to], such as [8, 20]; for two ranges use two tariff parts")
        if hours[0] == hours[1] or tuple(hours) == (24, 0):
            raise ValueError("starts where it ends; for the whole day leave it out")
        return hours

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.monthly_demand_per_kw and "demand_per_kw" in self.model_fields_set:
            raise ValueError("give either demand_per_kw or monthly_demand_per_kw, not both")
        if "holiday" in self.weekdays and not self.holidays:
            raise ValueError(
                'weekdays includes "holiday" but none is named; add holidays = ["NERC"] or dates'
            )
        return self

    @model_validator(mode="after")
    def _no_idle_term(self) -> Self:
        monthly, yearly = self._demand_prices is not None, self.yearly_demand_per_kw is not None
        for term in ("ratchet",) if yearly else ("contract_kw", "ratchet", "demand_interval_minutes"):
            if getattr(self, term) and not monthly:
                raise ValueError(f"{term} applies to a demand charge; add demand_per_kw to this part")
        if self.earlier_peaks_kw and not yearly:
            raise ValueError("earlier_peaks_kw is for yearly_demand_per_kw; a ratchet's go in its own table")
        fixed = self.fixed_per_cycle or self.fixed_per_day or self.export_per_kwh
        if (
            self.energy_per_kwh is None
            and self.minimum_per_cycle is None
            and not (monthly or yearly or fixed)
        ):
            raise ValueError("charges nothing; add energy_per_kwh, demand_per_kw or fixed_per_cycle")
        return self

    def charges(self, slots: Slots, context: Context) -> list[Charge]:
        season = self._season(slots)
        window = season & self._in_hours(slots, context) & self._on_days(slots)
        charges: list[Charge] = []
        if isinstance(self.energy_per_kwh, tuple):
            charges.append(TieredEnergyCharge("energy", _tiers(self.energy_per_kwh), window))
        elif self.energy_per_kwh is not None:
            charges.append(EnergyCharge("energy", np.where(window, self.energy_per_kwh, 0.0)))
        if self.export_per_kwh:
            charges.append(ExportCredit("export", np.where(window, self.export_per_kwh, 0.0)))
        if (prices := self._demand_prices) is not None:
            demand = self._demand_charge("demand", prices[int(slots.billing_month[5:]) - 1], window)
            charges.append(replace(demand, ratchet=self._ratchet(prices)))
            if season.any() and not season.all():
                context.warn(
                    "the cycle is only partly within `months`, and the demand charge is billed in full on "
                    'that part; if seasons follow the bill, set months_by = "billing_month"'
                )
        if self.yearly_demand_per_kw is not None:
            for year in _years(slots):
                demand = self._demand_charge(f"yearly demand {year}", self.yearly_demand_per_kw, window)
                charges.append(replace(demand, yearly=YearlyPeak(year, self.earlier_peaks_kw)))
        if self.fixed_per_cycle or self.fixed_per_day:
            charges.append(FixedCharge("fixed", self.fixed_per_cycle + self.fixed_per_day * slots.days))
        if self.minimum_per_cycle is not None:
            charges.append(MinimumCharge("minimum", self.minimum_per_cycle))
        return charges

    @property
    def _demand_prices(self) -> tuple[Price, ...] | None:
        """January's price to December's."""
        if self.monthly_demand_per_kw or self.demand_per_kw is None:
            return self.monthly_demand_per_kw
        return (self.demand_per_kw,) * 12

    def _demand_charge(self, name: str, price: Price, window: Mask) -> DemandCharge:
        per_kw = _tiers(price) if isinstance(price, tuple) else price
        metered = None if window.all() else window
        return DemandCharge(name, per_kw, metered, self.demand_interval_minutes, self.contract_kw)

    def _ratchet(self, prices: tuple[Price, ...]) -> Ratchet | None:
        if not (terms := self.ratchet):
            return None
        billed = tuple(
            _tiers(price)[-1].price * (month in self.months) for month, price in enumerate(prices, 1)
        )
        by_month = billed if len(set(billed)) > 1 else None
        return Ratchet(terms.share, terms.lookback_months, terms.months, terms.earlier_peaks_kw, by_month)

    def _season(self, slots: Slots) -> Mask:
        if self.months_by == "billing_month":
            return np.full(slots.count, int(slots.billing_month[5:]) in self.months)
        return np.isin(slots.local.month, self.months)

    def _in_hours(self, slots: Slots, context: Context) -> Mask:
        begin, end = (round(hour * 60) for hour in self.hours)
        if begin % slots.minutes or end % slots.minutes:
            context.warn(
                f"`hours` starts or ends inside a {slots.minutes}-minute slot, which is priced as at its "
                "start; lower cycle.slot_minutes"
            )
        minute = np.asarray(slots.local.hour * 60 + slots.local.minute)
        return (minute >= begin) & (minute < end) if begin <= end else (minute >= begin) | (minute < end)

    def _on_days(self, slots: Slots) -> Mask:
        day = np.where(holiday_slots(self.holidays, slots), _DAYS.index("holiday"), slots.local.day_of_week)
        return np.isin(day, [_DAYS.index(name) for name in self.weekdays])
