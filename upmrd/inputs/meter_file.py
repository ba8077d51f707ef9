"""A utility meter's file, and the bills that its readings come to."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from upmrd.config.faults import ConfigFaults
from upmrd.config.file import TomlTable
from upmrd.inputs.tariff import TariffFeed
from upmrd.model.arrays import Floats
from upmrd.model.bill import Bill, compute_bill, metered_peak_kw, with_peaks
from upmrd.model.cycle import Calendar
from upmrd.model.errors import InputError
from upmrd.model.slots import Slots
from upmrd.model.tariff import DemandCharge, PeakHistory, Tariff
from upmrd.model.units import KILO, meter_units_in
from upmrd.plugin.base import Aggregation, Context
from upmrd.plugin.checks import MAX_AMOUNT
from upmrd.plugin.tables import TableOptions, TimeTable, read_series
from upmrd.plugin_host.sources import Sources


@dataclass(frozen=True)
class MeterFile:
    """One series of readings, in one of the units of `KILO`."""

    options: TableOptions
    column: str | None
    table: TimeTable
    unit: str

    @property
    def path(self) -> Path:
        return self.options.path

    @property
    def minutes(self) -> int:
        return max(1, self.table.step // timedelta(minutes=1))

    @property
    def aggregation(self) -> Aggregation:
        return "sum" if self.unit.endswith("h") else "mean"

    def describe(self) -> str:
        return self.table.describe(self.unit, self.aggregation)

    def energy_kwh(self, slots: Slots, context: Context) -> Floats:
        """NaN where there is no reading."""
        readings = self.table.on_slots(slots, self.aggregation, context).iloc[:, 0]
        hours = 1.0 if self.aggregation == "sum" else slots.hours
        return np.asarray(readings * KILO[self.unit] * hours, dtype=float)


def table_options(path: Path, settings: Sequence[str], flag: str = "--read") -> TableOptions:
    """The table options given on the command line as KEY=VALUE. A key that takes a list may be repeated."""
    table: TomlTable = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"{flag}: {setting!r} is not KEY=VALUE; write it like timezone=UTC")
        option, dot, entry = key.strip().partition(".")
        earlier = table.get(option)
        if dot:
            table[option] = (earlier if isinstance(earlier, dict) else {}) | {entry: value}
        elif option in ("sum_over", "gap_marks"):
            table[option] = [*(earlier if isinstance(earlier, list) else []), value]
        else:
            table[option] = value
    faults = ConfigFaults(Path(flag))
    options = faults.require(faults.check(TableOptions, table | {"path": path}))
    return options.model_copy(update={"path": path})


def read_meter_file(
    options: TableOptions, column: str | None, unit: str | None, utility_zone: str, context: Context
) -> MeterFile:
    zoned = options.model_copy(update={"timezone": options.timezone or utility_zone})
    try:
        table = read_series(zoned, [column] if column else [], context, defer_faults=True)
    except InputError as error:
        raise InputError(_with_flags(str(error))) from None
    table = replace(
        table, faults=tuple(replace(one, message=_with_flags(one.message)) for one in table.faults)
    )
    if options.timezone is None and not table.reading.zone_is_stated:
        context.warn(
            f"{options.path}: its times name no zone and were read in the cycle's, {utility_zone}; "
            "for another, add --read timezone=ZONE"
        )
    if table.reading.may_be_register:
        raise InputError(
            f"{options.path}: its values only rise, like a register's running total; add --read "
            "running_total=true to take their differences, or --read running_total=false if they are right"
        )
    if unit is None:
        unit = _unit_in(table, options.path, context)
    elif unit.lower() not in KILO:
        raise InputError(f"--unit: {unit!r} is not a meter's unit; use Wh, kWh, MWh, W, kW or MW")
    elif (stated := meter_units_in(table.unit_text)) and unit.lower() not in stated:
        context.warn(f"{options.path}: was read as {unit}, though it says {table.unit_text!r}; check --unit")
    return MeterFile(zoned, column, table, unit.lower())


def price_meter(
    meter: MeterFile, calendar: Calendar, sources: Sources, start: datetime, count: int, context: Context
) -> list[tuple[Tariff, Bill]]:
    """The bills of `count` cycles from `start`, each with its tariff. Warnings go to `context`."""
    planned_minutes = calendar.slot_minutes
    calendar = calendar.model_copy(update={"slot_minutes": math.gcd(meter.minutes, planned_minutes)})
    feed, cycle = TariffFeed(calendar, sources), calendar.cycle_at(start)
    peaks = _earlier_peaks(meter, calendar, sources, cycle, context)
    priced = []
    for _ in range(count):
        grid_kwh = _whole_cycle_kwh(meter, cycle, context)
        tariff = feed.tariff(cycle, context.now, peaks, coincident=feed.billed_peaks(cycle, context.now))
        feed.refresh()
        feed.warn_of_unknown_peaks(tariff)
        bill = compute_bill(tariff, grid_kwh)
        priced.append((tariff, bill))
        peaks = with_peaks(peaks, cycle.billing_month, bill.peaks_kw)
        cycle = calendar.after(cycle)
    # The feed advises shorter slots, which cannot make a meter's readings any finer.
    context.warnings += [text for text in sources.take_warnings() if "demand is metered over" not in text]
    for number, (tariff, _) in enumerate(priced):
        _warn_of_doubts(tariff, meter, planned_minutes, context, is_first=number == 0)
    return priced


def _with_flags(message: str) -> str:
    """The table reader's message, with how to give the options that it names on the command line."""

    def names(option: str) -> bool:
        return re.search(rf"`{option}`|\b{option} = ", message) is not None

    keys = [key for key in TableOptions.model_fields if key != "path" and names(key)]
    flags = ["--read where.COLUMN=VALUE" if key == "where" else f"--read {key}=VALUE" for key in keys]
    flags = ["--column NAME"] if names("column") else flags
    return f"{message} (here: {', '.join(flags)})" if flags else message


def _unit_in(table: TimeTable, path: Path, context: Context) -> str:
    heading, text = str(table.frame.columns[0]), table.unit_text
    found = meter_units_in(text)
    if not found and re.search(r"(?<![a-z])[km]?va(rh?|h)(?![a-z])|(?<![a-z])[km]va(?![a-z])", text.lower()):
        raise InputError(
            f"{path}: column {heading!r} is reactive or apparent, and bills are on real energy; give a "
            "file or a column in kWh or kW"
        )
    if len(found) > 1 or re.search("kva", text.lower()):
        raise InputError(f"{path}: the unit of column {heading!r} is unclear; give it with --unit")
    if not found:
        context.warn(f"{path}: column {heading!r} names no unit and was read as kWh; for another, add --unit")
    return found.pop() if found else "kwh"


def _whole_cycle_kwh(meter: MeterFile, cycle: Slots, context: Context) -> Floats:
    grid_kwh = meter.energy_kwh(cycle, context)
    if (missing := np.isnan(grid_kwh)).any():
        first, last = (time.tz_convert(cycle.timezone) for time in meter.table.frame.index[[0, -1]])
        raise InputError(
            f"{meter.path}: does not cover the cycle; there are no readings for {cycle.describe(missing)}. "
            f"Its readings run from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} in {cycle.timezone}; "
            "add the rest, or change --at or --cycles"
        )
    if (wrong := (grid_kwh < 0) | (grid_kwh > MAX_AMOUNT)).any():
        slot = int(wrong.argmax())
        raise InputError(
            f"{meter.path}: the reading at {cycle.label(slot)} comes to {grid_kwh[slot]:g} kWh; give energy "
            f"taken from the grid, from 0 to {MAX_AMOUNT:g}. Exports are not priced"
        )
    return grid_kwh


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
            grid_kwh = np.nan_to_num(meter.energy_kwh(cycle, context))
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
