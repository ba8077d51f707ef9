"""The bills that a meter file's readings come to."""

import math
from datetime import datetime, timedelta

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.bill import Bill, compute_bill, metered_peak_kw, with_peaks
from upmrd.model.cycle import Calendar
from upmrd.model.errors import InputError
from upmrd.model.signals import LONGEST_EVENT
from upmrd.model.slots import Slots
from upmrd.model.tariff import DemandCharge, PeakHistory, Tariff
from upmrd.plugin.base import Context
from upmrd.plugin.checks import MAX_AMOUNT
from upmrd.plugin_host.sources import Sources
from upmrd.records.demand_response import SettledEvent
from upmrd.sources.meter_file import MeterFile
from upmrd.tariffs.demand_response.called import spans_in
from upmrd.tariffs.demand_response.settlement import LOOKED_BACK, PowerHistory, settle
from upmrd.tariffs.feed import TariffFeed


def price_meter(
    meter: MeterFile, calendar: Calendar, sources: Sources, start: datetime, count: int, context: Context
) -> list[tuple[Tariff, Bill, list[SettledEvent]]]:
    """Each of `count` cycles from `start`: its tariff, bill and paid events. Warnings go to `context`."""
    planned_minutes = calendar.slot_minutes
    calendar = calendar.model_copy(update={"slot_minutes": math.gcd(meter.minutes, planned_minutes)})
    feed, cycle = TariffFeed(calendar, sources, slots_are_chosen=False), calendar.cycle_at(start)
    peaks = _earlier_peaks(meter, calendar, sources, cycle, context)
    priced = []
    for _ in range(count):
        grid_kwh, exported_kwh = _whole_cycle_kwh(meter, cycle, context)
        tariff = feed.tariff(
            cycle, context.now, peaks, coincident=feed.coincident(cycle, context.now).billed()
        )
        feed.refresh()
        feed.warn_of_unknown_peaks(tariff)
        bill = compute_bill(tariff, grid_kwh, exported_kwh)
        priced.append((tariff, bill, _paid_events(meter, tariff, feed, context)))
        peaks = with_peaks(peaks, cycle.billing_month, bill.peaks_kw)
        cycle = calendar.after(cycle)
    context.warnings += sources.take_warnings()
    for number, (tariff, *_) in enumerate(priced):
        _warn_of_doubts(tariff, meter, planned_minutes, context, is_first=number == 0)
    return priced


def _paid_events(meter: MeterFile, tariff: Tariff, feed: TariffFeed, context: Context) -> list[SettledEvent]:
    """Those that the tariff's files list. The meter cannot say what the unmanaged site would draw."""
    if not (contracts := tariff.contracts):
        return []
    cycle, called = tariff.slots, feed.called_events(context.now)
    slots = cycle.span(-(LOOKED_BACK // cycle.step), cycle.count + LONGEST_EVENT // cycle.step)
    kw = meter.energy_kwh(slots, context) / slots.hours
    power = PowerHistory(slots.edges, kw, kw, np.zeros(slots.count))
    spans = ([(one, span) for span in spans_in(cycle, one, contracts, called)] for one in contracts)
    return [event for terms in spans for event in settle(terms, called, power, cycle)]


def _whole_cycle_kwh(meter: MeterFile, cycle: Slots, context: Context) -> tuple[Floats, Floats]:
    grid_kwh, exported_kwh = meter.energy_kwh(cycle, context), meter.exported_kwh(cycle, context)
    if (missing := np.isnan(grid_kwh)).any():
        first, last = (time.tz_convert(cycle.timezone) for time in meter.table.frame.index[[0, -1]])
        raise InputError(
            f"{meter.path}: does not cover the cycle; there are no readings for {cycle.describe(missing)}. "
            f"Its readings run from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} in {cycle.timezone}; "
            "add the rest, or change --at or --cycles"
        )
    for kwh in (grid_kwh, exported_kwh):
        if (wrong := np.abs(kwh) > MAX_AMOUNT).any():
            slot = int(wrong.argmax())
            raise InputError(
                f"{meter.path}: the reading at {cycle.label(slot)} comes to {kwh[slot]:g} kWh, and the "
                f"limit is {MAX_AMOUNT:g}; correct it"
            )
    return grid_kwh, exported_kwh


def _earlier_peaks(
    meter: MeterFile, calendar: Calendar, sources: Sources, first: Slots, context: Context
) -> PeakHistory:
    """The peaks that the file holds from before the first billed cycle, as far back as a charge looks."""
    peaks: PeakHistory = {}
    readings_start = meter.table.frame.index[0]
    if readings_start >= first.start:
        return peaks
    for part in sources.labels("tariff"):
        charges = Tariff(first, tuple(sources.charges(first, context.now, part))).demand_charges
        months = max((charge.ratchet.lookback_months for charge in charges if charge.ratchet), default=0)
        if any(charge.yearly for charge in charges):
            months = max(months, first.local[0].month)
        context.warnings += sources.take_warnings()
        cycle, oldest = first, max(readings_start, first.start - timedelta(days=31 * months))
        while cycle.start > oldest:
            cycle = calendar.before(cycle)
            grid_kwh = np.nan_to_num(meter.energy_kwh(cycle, context)) + meter.exported_kwh(cycle, context)
            found = {
                charge.name: metered_peak_kw(grid_kwh, cycle, charge.window, charge.interval_minutes)
                for charge in sources.charges(cycle, context.now, part)
                if isinstance(charge, DemandCharge)
            }
            peaks = with_peaks(peaks, cycle.billing_month, found)
        sources.take_warnings()  # These are about cycles that are not billed.
    return peaks


def _warn_of_doubts(
    tariff: Tariff, meter: MeterFile, planned_minutes: int, context: Context, *, is_first: bool
) -> None:
    slots = tariff.slots
    if (forecast := tariff.forecast_slots).any():
        context.warn(f"prices for {slots.describe(forecast)} are forecast, so that bill is an estimate")
    for peaks in tariff.coincident:
        if peaks.provisional:
            context.warn(
                f"{peaks.name}: the month's or season's peaks are not all known, so that line is "
                "provisional; it needs the grid's load to the end, or known_peaks"
            )
    for charge in tariff.demand_charges:
        interval = charge.interval_minutes
        if interval is not None and interval < meter.minutes:
            context.warn(
                f"{charge.name}: demand is metered over {interval} minutes but the readings are "
                f"{meter.minutes} apart, so the utility's peak may be higher; use a finer meter file"
            )
        elif interval is None and meter.minutes != planned_minutes:
            context.warn(
                f"{charge.name}: no demand interval is set, so the peak is taken over "
                f"{max(meter.minutes, slots.minutes)} minutes here and over {planned_minutes} in plans; "
                "set demand_interval_minutes"
            )
        if is_first and charge.ratchet and not tariff.peaks_by_month(charge):
            context.warn(
                f"{charge.name}: its ratchet knows no peak from before {slots.billing_month}; "
                "add earlier readings to the file, or set earlier_peaks_kw"
            )
