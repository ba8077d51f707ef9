"""A utility meter's file, and the options with which a command reads it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from upmrd.config.faults import ConfigFaults
from upmrd.config.file import ConfigFile, TomlTable, table_in
from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError
from upmrd.model.slots import Slots
from upmrd.model.units import KILO, meter_units_in
from upmrd.plugin.base import Aggregation, Context
from upmrd.plugin.tables import TableOptions, TimeTable, read_series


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
        """Imports less exports. NaN where there is no reading."""
        try:
            readings = self.table.on_slots(slots, self.aggregation, context).iloc[:, 0]
        except InputError as error:
            raise InputError(_with_flags(str(error))) from None
        return np.asarray(readings * self._kwh_each(slots), dtype=float)

    def exported_kwh(self, slots: Slots, context: Context) -> Floats:
        """The energy fed in, 0 where unknown. A slot's imports are this plus its `energy_kwh`."""
        return self.table.exported_on_slots(slots, self.aggregation, context) * self._kwh_each(slots)

    def _kwh_each(self, slots: Slots) -> float:
        return KILO[self.unit] * (1.0 if self.aggregation == "sum" else slots.hours)


def table_options(
    path: Path, settings: Sequence[str], flag: str = "--read", configured: TomlTable | None = None
) -> TableOptions:
    """The table options given on the command line as KEY=VALUE. A key that takes a list may be repeated.

    They replace any that are `configured`.
    """
    given: dict[str, list[str]] = defaultdict(list)
    for setting in dict.fromkeys(settings):
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"{flag}: {setting!r} is not KEY=VALUE; write it like timezone=UTC")
        given[key.strip()].append(value)
    if len(given.get("value_column", ())) > 1:
        given["sum_columns"] += given.pop("value_column")
    table: TomlTable = {}
    for key, values in given.items():
        option, dot, entry = key.partition(".")
        if not dot and option not in ("sum_over", "sum_columns", "gap_marks"):
            only_one(f"{flag} {key}", values)
        one_or_more: Any = values if values[1:] else values[0]
        table[option] = table_in(table, option) | {entry: one_or_more} if dot else one_or_more
    table = {key: one for key, one in (configured or {}).items() if key in TableOptions.model_fields} | table
    faults = ConfigFaults(Path(flag))
    options = faults.require(faults.check(TableOptions, table | {"path": path}))
    return options.model_copy(update={"path": path})


def only_one(flag: str, values: Sequence[str] | None) -> str | None:
    if len(set(values or ())) > 1:
        raise InputError(f"{flag}: is given as {' and '.join(map(repr, values or ()))}; give it once")
    return values[0] if values else None


@dataclass(frozen=True)
class MeterFlags:
    """The command line's options for a meter's file. Several columns are added up."""

    columns: Sequence[str] | None
    units: Sequence[str] | None
    settings: Sequence[str] | None

    def read(
        self, path: Path, utility_zone: str, context: Context, configuration: ConfigFile | None = None
    ) -> MeterFile:
        """If `[measured.power]` names this very file, its options hold wherever the command gives none."""
        configured = _configured_meter(configuration, path) if configuration else {}
        columns, unit = list(dict.fromkeys(self.columns or ())), only_one("--unit", self.units)
        if columns in ([], [configured.get("column")]):
            column, unit = _text(configured.get("column")), unit or _text(configured.get("unit"))
        else:
            column, configured = None if columns[1:] else columns[0], configured | {"sum_columns": []}
        settings = [*(self.settings or ()), *(f"sum_columns={one}" for one in columns if columns[1:])]
        options = table_options(path, settings, configured=configured)
        return read_meter_file(options, column, unit, utility_zone, context, zone_was_asked=not configuration)


def _text(value: object) -> str | None:
    return value if isinstance(value, str) else None


def _configured_meter(configuration: ConfigFile, path: Path) -> TomlTable:
    power = table_in(table_in(configuration.tables, "measured"), "power")
    if not isinstance(named := power.get("path"), str):
        return {}
    return power if (configuration.folder / Path(named).expanduser()).resolve() == path.resolve() else {}


def read_meter_file(
    options: TableOptions,
    column: str | None,
    unit: str | None,
    utility_zone: str,
    context: Context,
    *,
    zone_was_asked: bool = False,
) -> MeterFile:
    columns = [column] if column else []
    try:
        table = read_series(
            options, columns, context, defer_faults=True, flow="drawn", usual_zone=utility_zone
        )
    except InputError as error:
        raise InputError(_with_flags(str(error))) from None
    if not (options.timezone or table.reading.zone_is_stated or zone_was_asked):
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
    elif table.carbon_scale or ((stated := meter_units_in(table.unit_text)) and unit.lower() not in stated):
        context.warn(f"{options.path}: was read as {unit}, though it says {table.unit_text!r}; check --unit")
    return MeterFile(options, column, table, unit.lower())


def _with_flags(message: str) -> str:
    """The table reader's message, with how to give the options that it names on the command line."""

    def names(option: str) -> bool:
        return re.search(rf"`{option}`|\b{option} = ", message) is not None

    keys = [key for key in TableOptions.model_fields if key != "path" and names(key)]
    flags = ["--read where.COLUMN=VALUE" if key == "where" else f"--read {key}=VALUE" for key in keys]
    if names("column"):
        flags = ["--column NAME" + ", once for each to add up" * names("sum_columns")]
    return f"{message} (here: {', '.join(flags)})" if flags else message


def _unit_in(table: TimeTable, path: Path, context: Context) -> str:
    heading, text = str(table.frame.columns[0]), table.unit_text
    if table.carbon_scale:
        raise InputError(
            f"{path}: column {heading!r} is carbon intensity; give a file or a column in kWh or kW"
        )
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
