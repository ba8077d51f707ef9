"""Checks on the charges that a tariff source returns."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from typing import get_args

import numpy as np
import pandas as pd

from upmrd.model.arrays import Floats, Mask
from upmrd.model.coincident import CoincidentCharge, GridLoad, PeakPeriod, day_of
from upmrd.model.demand_response import MAX_LOOKBACK_DAYS, Adjustment, DemandResponse
from upmrd.model.errors import InputError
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
from upmrd.plugin.checks.values import MAX_AMOUNT, MAX_PRICE, checked_numbers, some_of

MAX_CHARGES = 200
MAX_PEAK_DAYS = 28
PEAK_MINUTES = (5, 10, 15, 20, 30, 60)


def checked_charges(charges: object, slots: Slots) -> list[Charge]:
    """The charges with prices and windows as plain arrays, or an InputError that says what is wrong."""
    if not isinstance(charges, Sequence) or not all(isinstance(charge, Charge) for charge in charges):
        raise InputError(f"returned {type(charges).__name__}; return a list of charges such as EnergyCharge")
    if len(charges) > MAX_CHARGES:
        raise InputError(f"returned {len(charges)} charges; the limit is {MAX_CHARGES}")
    checked = []
    for charge in charges:
        try:
            checked.append(_checked_charge(charge, slots))
        except (TypeError, ValueError) as error:
            raise InputError(f"charge {charge.name!r}: {error}") from None
    names = [charge.name for charge in checked]
    if len(set(names)) < len(names):
        raise InputError(
            f"two charges are both called {max(names, key=names.count)!r}; name each its own way"
        )
    if sum(isinstance(charge, DemandResponse) for charge in checked) > 1:
        raise InputError("returned two DemandResponse contracts; each needs a [[tariff]] part of its own")
    demands = [charge.name for charge in checked if isinstance(charge, DemandCharge)]
    for charge in checked:
        if isinstance(charge, TieredEnergyCharge) and charge.billed_demand not in (None, *demands):
            raise InputError(f"charge {charge.name!r}: billed_demand must name a DemandCharge of its source")
    return checked


def _checked_charge(charge: Charge, slots: Slots) -> Charge:
    if not isinstance(charge.name, str) or not charge.name:
        raise ValueError("its name must be text")
    if isinstance(charge, FixedCharge | MinimumCharge):
        return replace(
            charge, amount=float(checked_numbers("amount", charge.amount, (), -MAX_AMOUNT, MAX_AMOUNT))
        )
    if isinstance(charge, EnergyCharge):
        return replace(charge, per_kwh=_energy_prices(charge, slots))
    if isinstance(charge, ExportCredit):
        prices = np.full(slots.count, charge.per_kwh) if np.ndim(charge.per_kwh) == 0 else charge.per_kwh
        return replace(charge, per_kwh=checked_numbers("per_kwh", prices, (slots.count,), 0, MAX_PRICE))
    if isinstance(charge, CoincidentCharge):
        return _coincident(charge, slots)
    return _contract(charge) if isinstance(charge, DemandResponse) else _metered(charge, slots)


def _metered(charge: DemandCharge | TieredEnergyCharge, slots: Slots) -> Charge:
    interval = charge.interval_minutes
    if interval is not None and (not isinstance(interval, int) or not 1 <= interval <= 1440):
        raise ValueError("interval_minutes must be a whole number from 1 to 1440")
    window = _window(charge.window, slots)
    if isinstance(charge, TieredEnergyCharge):
        return replace(charge, tiers=_tiers(charge.tiers, -MAX_PRICE), window=window)
    checked_numbers("contract_kw", charge.contract_kw, (), 0, MAX_AMOUNT)
    if charge.ratchet is not None:
        _check_ratchet(charge.ratchet)
    if (yearly := charge.yearly) is not None:
        if not isinstance(yearly, YearlyPeak) or charge.ratchet or yearly.year not in slots.local.year:
            raise ValueError("yearly must be a YearlyPeak of a year that the cycle touches, with no ratchet")
        _check_earlier_peaks(yearly.earlier_peaks_kw)
        if not (in_year := np.asarray(slots.local.year == yearly.year)).all():
            window = in_year if window is None else window & in_year
    tiers = charge.per_kw if isinstance(charge.per_kw, Sequence) else charge.tiers
    return replace(charge, per_kw=_tiers(tiers, 0), window=window)


def _contract(contract: DemandResponse) -> DemandResponse:
    prices = contract.per_kwh, contract.per_kw_month, contract.penalty_per_kwh, contract.events_per_month
    checked_numbers("a price or events_per_month", prices, (4,), 0, MAX_PRICE)
    checked_numbers("a power", [contract.committed_kw or 0, contract.firm_kw or 0], (2,), 0, MAX_AMOUNT)
    first_hour, last_hour = contract.event_hours
    if not (set(contract.months) <= set(range(1, 13)) and 0 <= first_hour < last_hour <= 24):
        raise ValueError("months must be from 1 to 12, and event_hours two hours of one day in order")
    if rule := contract.baseline:
        (first, last), days = rule.adjustment_hours, (rule.business_days, rule.other_days)
        if not all(0 < x <= y for x, y in days) or rule.lookback_days not in range(1, MAX_LOOKBACK_DAYS + 1):
            raise ValueError(f"a baseline takes X of Y days, and looks back 1 to {MAX_LOOKBACK_DAYS}")
        if rule.adjustment not in get_args(Adjustment) or not (
            0 <= last < first <= 24 and rule.adjustment_limit >= 0
        ):
            raise ValueError(
                "the adjustment must be a known one, over hours such as (4, 1), with a limit from 0"
            )
    elif contract.per_kwh or (contract.per_kw_month and contract.committed_kw is None):
        raise ValueError("a payment for a cut needs a baseline")
    return replace(contract, months=tuple(contract.months), holidays=tuple(map(str, contract.holidays)))


def _coincident(charge: CoincidentCharge, slots: Slots) -> CoincidentCharge:
    checked_numbers("per_kw_year", charge.per_kw_year, (), 0, MAX_PRICE)
    months, (first_hour, last_hour) = tuple(charge.months), charge.peak_hours
    if not months or len(set(months)) < len(months) or not set(months) <= set(range(1, 13)):
        raise ValueError("months must be one or more of 1 to 12, each once")
    if charge.peaks != "each_month":
        if charge.peaks not in range(1, MAX_PEAK_DAYS + 1):
            raise ValueError(f'peaks must be "each_month", or a number of days from 1 to {MAX_PEAK_DAYS}')
        if (np.diff((np.array(months) - months[0]) % 12) < 0).any():
            raise ValueError("months must be in the season's order, such as [6, 7, 8, 9] or [11, 12, 1, 2]")
    if charge.interval_minutes not in PEAK_MINUTES:
        raise ValueError(f"interval_minutes must be one of {some_of(list(PEAK_MINUTES))}")
    if first_hour not in range(24) or last_hour not in range(first_hour + 1, 25):
        raise ValueError("peak_hours must be two whole hours of one day in order, such as [14, 19]")
    charge = _peak_days(replace(charge, months=months, known_peaks=tuple(charge.known_peaks)), slots)
    _check_known_peaks(charge, slots.timezone)
    return charge if charge.grid is None else replace(charge, grid=_grid_load(charge.grid, slots))


def _peak_days(charge: CoincidentCharge, slots: Slots) -> CoincidentCharge:
    weekdays = tuple(charge.weekdays)
    if not weekdays or not set(weekdays) <= set(range(7)):
        raise ValueError("weekdays must be one or more of 0 (Monday) to 6")
    if charge.clear_days not in range(366) or (charge.clear_days and charge.peaks == "each_month"):
        raise ValueError("clear_days must be from 0 to 365, and is only for a number of peaks in a season")
    holidays = tuple(str(date.fromisoformat(str(one))) for one in charge.holidays)
    charge = replace(charge, weekdays=weekdays, holidays=holidays)
    for period in charge.periods(slots):
        # Each peak rules out the days on both sides of it, and the last must still find one.
        if (period.count - 1) * (2 * period.clear_days + 1) >= len(period.days):
            raise ValueError(
                f"the {len(period.days)} days that count from {period} may not hold {period.count} peaks; "
                "lower peaks or clear_days, or add months or weekdays"
            )
    return charge


def _check_known_peaks(charge: CoincidentCharge, timezone: str) -> None:
    if not all(isinstance(one, datetime) and one.tzinfo for one in charge.known_peaks):
        raise ValueError("known_peaks must be times with a zone")
    days_of: dict[PeakPeriod, list[int]] = defaultdict(list)
    for peak in charge.known_peaks:
        day = day_of(peak, timezone)
        if (period := charge.period_of(day)) is None:
            fault = "is not in one of the months"
        elif day not in period.days:
            fault = "is on a day that weekdays or holidays leaves out"
        elif day in days_of[period]:
            fault = "shares its day with another"
        elif any(abs(day - other) <= period.clear_days for other in days_of[period]):
            fault = f"is not {period.clear_days} clear days from another"
        else:
            days_of[period].append(day)
            continue
        raise ValueError(f"known_peaks: {peak.isoformat()} {fault}; correct it or take it out")
    for period, days in days_of.items():
        if len(days) != period.count:
            raise ValueError(
                f"known_peaks has {len(days)} from {period}; give exactly {period.count}, or none"
            )


def _grid_load(grid: GridLoad, cycle: Slots) -> GridLoad:
    slots = grid.slots if isinstance(grid, GridLoad) else None
    if (
        not slots
        or not slots.count
        or slots.minutes not in PEAK_MINUTES
        or (cycle.start - slots.start) % slots.step
    ):
        raise ValueError(
            "grid must be a GridLoad whose slots divide an hour, and line up with the cycle's start"
        )

    def checked(what: str, given: Floats) -> Floats:
        load = np.asarray(given, dtype=float)
        checked_numbers(what, np.where(np.isnan(load), 0, load), (slots.count,), 0, MAX_AMOUNT)
        return load

    forecast = None if grid.forecast is None else checked("grid.forecast", grid.forecast)
    return GridLoad(replace(slots, timezone=cycle.timezone), checked("grid.actual", grid.actual), forecast)


def _energy_prices(charge: EnergyCharge, slots: Slots) -> Floats:
    prices = np.asarray(charge.per_kwh, dtype=float)
    if prices.ndim == 0:
        prices = np.full(slots.count, prices)
    checked_numbers("per_kwh", np.where(np.isnan(prices), 0, prices), (slots.count,), -MAX_PRICE, MAX_PRICE)
    published = charge.published_at
    if published is None:
        if np.isnan(prices).any():
            raise ValueError(
                f"per_kwh is NaN for {slots.describe(np.isnan(prices))}; give every slot a price"
            )
    elif not isinstance(published, pd.DatetimeIndex) or published.tz is None or len(published) != slots.count:
        raise ValueError("published_at must be a DatetimeIndex with a zone and one instant for each slot")
    return prices


def _tiers(tiers: Sequence[Tier], least_price: float) -> tuple[Tier, ...]:
    if not tiers or not all(isinstance(tier, Tier) for tier in tiers):
        raise ValueError("tiers must be one or more Tier values")
    prices = checked_numbers("price", [tier.price for tier in tiers], (len(tiers),), least_price, MAX_PRICE)
    limits = [float(tier.up_to) for tier in tiers[:-1]] + [np.inf]
    if not np.isfinite(limits[:-1]).all() or not (np.diff(limits, prepend=0) > 0).all():
        raise ValueError("every tier but the last needs an up_to above the one before")
    return tuple(Tier(float(price), limit) for price, limit in zip(prices, limits, strict=True))


def _check_ratchet(ratchet: Ratchet) -> None:
    if not isinstance(ratchet, Ratchet):
        raise ValueError("ratchet must be a Ratchet")
    checked_numbers("ratchet share", ratchet.share, (), 0, 1)
    if ratchet.lookback_months not in range(1, 121) or not set(ratchet.months) <= set(range(1, 13)):
        raise ValueError("a ratchet looks back 1 to 120 months, and its months are 1 to 12")
    if ratchet.monthly_per_kw is not None:
        checked_numbers("monthly_per_kw", ratchet.monthly_per_kw, (12,), 0, MAX_PRICE)
    _check_earlier_peaks(ratchet.earlier_peaks_kw)


def _check_earlier_peaks(peaks_kw: Mapping[str, float]) -> None:
    for month, peak_kw in dict(peaks_kw).items():
        if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", month):
            raise ValueError(f"earlier peak {month!r} must be keyed as YYYY-MM")
        checked_numbers(f"earlier peak {month}", peak_kw, (), 0, MAX_AMOUNT)


def _window(window: object, slots: Slots) -> Mask | None:
    if window is None:
        return None
    mask = np.asarray(window)
    if mask.dtype != bool or mask.shape != (slots.count,):
        raise ValueError(f"window must hold True or False for each of the {slots.count} slots")
    return mask
