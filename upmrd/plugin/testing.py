"""Checks for a plugin's own tests. Each raises AssertionError with what is wrong, and needs no pytest."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.bill import compute_bill
from upmrd.model.coincident import CoincidentCharge
from upmrd.model.cycle import Calendar
from upmrd.model.errors import InputError
from upmrd.model.slots import Slots
from upmrd.model.tariff import DemandCharge, EnergyCharge, Tariff, TieredEnergyCharge
from upmrd.model.times import END_OF_TIME
from upmrd.plugin.base import Context, LoadRequest, TariffSource, Unit, WorkloadSource
from upmrd.plugin.checks import checked_charges, checked_load
from upmrd.plugin.scheduler_check import check_scheduler
from upmrd.tariffs.coincident.true_peaks import billed_peaks

__all__ = ["check_scheduler", "check_tariff", "check_workload", "flat_bill"]

_ZONE = "America/New_York"
# Windows move by part of a slot and generators add noise, but a slip of unit is a factor of two or more.
_TOLERANCE = 0.1


def check_tariff(
    source: TariffSource,
    *,
    timezone: str = _ZONE,
    dates: Iterable[date] | None = None,
    currency: str = "USD",
    max_per_kwh: float = 2.0,
    local_clock: bool = True,
) -> None:
    """Check the calendar months that hold `dates` (default: 2024's leap day, midsummer and clock changes).

    Every slot must have a price at every slot length. The mean price must be within `max_per_kwh`, and a
    steady load's bill must not depend on the slot length. With `local_clock`, a weekly pattern must move
    with a clock change.
    """
    for day in _days(dates, timezone):
        tariffs = {minutes: _tariff(source, day, minutes, timezone, currency) for minutes in (60, 30, 15, 5)}
        with _blaming(source, tariffs[15].slots):
            _check_price_level(tariffs[15], max_per_kwh)
            if local_clock:
                _check_local_clock(tariffs[15])
            bills = {minutes: _steady_bill(tariff, 1000.0) for minutes, tariff in tariffs.items()}
            for minutes, amount in bills.items():
                if not np.isclose(amount, bills[15], rtol=_TOLERANCE):
                    raise InputError(
                        f"a steady megawatt costs {amount:,.2f} in {minutes}-minute slots but "
                        f"{bills[15]:,.2f} in 15-minute ones; prices are for each kWh and kW, not each slot"
                    )


def flat_bill(
    source: TariffSource, day: date, *, power_kw: float, timezone: str = _ZONE, currency: str = "USD"
) -> float:
    """The bill for a steady load over the calendar month that holds `day`, to compare with a sum by hand."""
    return _steady_bill(_tariff(source, day, 15, timezone, currency), power_kw)


def check_workload(
    source: WorkloadSource,
    columns: Sequence[str] = (),
    *,
    unit: Unit = "requests",
    timezone: str = _ZONE,
    dates: Iterable[date] | None = None,
    allow_gaps: bool = False,
    flow: Literal["drawn", "generated"] | None = None,
) -> None:
    """Check the local days in `dates` (default: 2024's leap day, midsummer and clock changes).

    Each column must have a row for each slot, with no negative value unless it has a meter's `flow`, and no
    NaN unless `allow_gaps`. Amounts must add up across slot lengths and rates must average. A slot's value
    must not depend on where the request starts.
    """
    for day in _days(dates, timezone):
        hourly, fine = (
            LoadRequest(tuple(columns), _cycle(day, minutes, timezone, days=1), unit, flow=flow)
            for minutes in (60, 15)
        )
        later = LoadRequest(hourly.columns, hourly.slots.span(5, hourly.slots.count), unit, flow=flow)
        by_hour, by_quarter, by_later = (_load(source, ask, allow_gaps) for ask in (hourly, fine, later))
        with _blaming(source, hourly.slots):
            _check_aggregation(by_hour, by_quarter, hourly)
            both = ~np.isnan(by_hour[5:] + by_later)
            if not np.allclose(by_hour[5:][both], by_later[both], rtol=1e-6):
                raise InputError(
                    "the same slots have other values when the request starts five hours later; "
                    "look values up by request.slots.utc, not by position"
                )


def _days(dates: Iterable[date] | None, timezone: str) -> list[date]:
    if dates is not None:
        if not (days := list(dates)):
            raise AssertionError("`dates` is empty, so nothing would be checked")
        return days
    year = [date(2024, 1, 1) + timedelta(days=number) for number in range(367)]
    offsets = [datetime.combine(day, time(), ZoneInfo(timezone)).utcoffset() for day in year]
    changes = [year[number] for number in range(366) if offsets[number] != offsets[number + 1]]
    return [date(2024, 2, 29), date(2024, 7, 1), *changes]


def _cycle(day: date, minutes: int, timezone: str, days: int | None = None) -> Slots:
    table = {"timezone": timezone, "slot_minutes": minutes, "days": days, "anchor": day if days else None}
    return Calendar.model_validate(table).cycle_on(day)


@contextmanager
def _blaming(source: TariffSource | WorkloadSource, slots: Slots) -> Iterator[None]:
    """Faults become failed assertions. The plugin's own exceptions pass through, with their tracebacks."""
    try:
        yield
    except InputError as error:
        raise AssertionError(
            f"{type(source).__name__}, for {slots.count} slots of {slots.minutes} minutes from "
            f"{slots.label(0)}: {error}"
        ) from None


@contextmanager
def _context_after(slots: Slots, currency: str = "USD") -> Iterator[Context]:
    with TemporaryDirectory() as folder:
        yield Context(slots.end + timedelta(days=3), Path(folder) / "cache", currency)


def _tariff(source: TariffSource, day: date, minutes: int, timezone: str, currency: str) -> Tariff:
    slots = _cycle(day, minutes, timezone)
    with _blaming(source, slots), _context_after(slots, currency) as context:
        charges = checked_charges(source.charges(slots, context), slots)
        if not charges:
            raise InputError("returned no charges")
        for charge in charges:
            if isinstance(charge, EnergyCharge) and (missing := np.isnan(charge.per_kwh)).any():
                raise InputError(
                    f"charge {charge.name!r} is NaN for {slots.describe(missing)}, days after the cycle's "
                    "end; pass `dates` in months that the source covers"
                )
    coincident = [one for one in charges if isinstance(one, CoincidentCharge)]
    billed = tuple(billed_peaks(one, slots, END_OF_TIME, ()) for one in coincident)
    return Tariff(slots, tuple(one for one in charges if one not in coincident), coincident=billed)


def _steady_bill(tariff: Tariff, power_kw: float) -> float:
    return compute_bill(tariff, np.full(tariff.slots.count, power_kw * tariff.slots.hours)).total


def _check_price_level(tariff: Tariff, max_per_kwh: float) -> None:
    tiered = [charge for charge in tariff.charges if isinstance(charge, TieredEnergyCharge)]
    prices = [np.abs(tariff.price_per_kwh).mean(), *(tier.price for each in tiered for tier in each.tiers)]
    if max(prices) > max_per_kwh:
        raise InputError(
            f"energy costs about {max(prices):g} a kWh, which looks like a price for each MWh or in cents; "
            "convert it, or raise `max_per_kwh` if the currency's unit is small"
        )


def _check_local_clock(tariff: Tariff) -> None:
    """Fail a pattern that repeats exactly every 168 hours, and so slips by an hour on the local clock."""
    slots = tariff.slots
    week = 7 * 1440 // slots.minutes
    _, now, week_later = np.intersect1d(slots.clock + week, slots.clock, return_indices=True)
    for charge in tariff.charges:
        if isinstance(charge, EnergyCharge):
            pattern = np.asarray(charge.per_kwh)
        elif isinstance(charge, DemandCharge | TieredEnergyCharge) and charge.window is not None:
            pattern = charge.window
        else:
            continue
        if (pattern[week:] == pattern[:-week]).all() and (pattern[now] != pattern[week_later]).any():
            raise InputError(
                f"charge {charge.name!r} does not follow the clock change; take hours from slots.local, "
                "or pass local_clock=False if the utility keeps standard time all year"
            )


def _load(source: WorkloadSource, request: LoadRequest, allow_gaps: bool) -> Floats:
    with _blaming(source, request.slots), _context_after(request.slots) as context:
        values = checked_load(source.load(request, context), request)
        missing = np.isnan(values)
        if missing.all(axis=0).any() or (missing.any() and not allow_gaps):
            raise InputError(
                f"returned NaN for {request.slots.describe(missing.sum(axis=1) > 0)}; pass `dates` that the "
                "source covers, or allow_gaps=True if it has holes"
            )
    return values


def _check_aggregation(by_hour: Floats, by_quarter: Floats, request: LoadRequest) -> None:
    quarters = by_quarter.reshape(len(by_hour), 4, -1)
    combined = {"sum": quarters.sum(axis=1), "mean": quarters.mean(axis=1), "last": quarters[:, -1]}
    from_quarters = combined[request.aggregation]
    known = ~np.isnan(by_hour + from_quarters)
    expected, found = (np.where(known, values, 0).sum(axis=0) for values in (by_hour, from_quarters))
    # A day's imports and exports may cancel out, so the tolerance goes by their sizes.
    if (wrong := np.abs(found - expected) > _TOLERANCE * np.abs(by_hour).sum(axis=0, where=known)).any():
        raise InputError(
            f"in {request.unit}, the day comes to {expected[wrong][0]:g} from hourly slots but "
            f"{found[wrong][0]:g} from 15-minute ones; combine samples as request.aggregation says"
        )
