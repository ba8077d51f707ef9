"""A configuration made from a load history and a meter file, for `init` and `calibrate`."""

import json
import math
import os
import tomllib
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from string import Template

import numpy as np

from upmrd.config.file import ConfigFile
from upmrd.model.errors import InputError
from upmrd.model.options import known_zone
from upmrd.model.units import plain_unit
from upmrd.plugin.base import Context
from upmrd.plugin.tables import TableOptions, TimeTable
from upmrd.plugin.tables.series import read_series, series_names
from upmrd.plugin_host.configure import configure, user_cache_dir
from upmrd.records.calibration import FittedSite
from upmrd.report.calibration import site_lines
from upmrd.simulation.calibrate import busy_machines, meter_slots
from upmrd.sources.feeds import Feeds
from upmrd.sources.meter_file import MeterFile, MeterFlags, table_options

_UNFITTED = FittedSite(min_machines=0, idle_kw=0, peak_kw=1, other_load_kw=0)
_ANY_TARIFF = "energy_per_kwh = 1"


@dataclass(frozen=True)
class FileFlags:
    """The command line's options for reading the two files, each None unless it was given."""

    timezone: str | None
    machines: int | None
    load_unit: str | None
    read_load: list[str] | None
    meter: MeterFlags


@dataclass(frozen=True)
class OwnFiles:
    """What the two files and the command line say of a site. Paths are written relative to `config`."""

    config: Path
    timezone: str
    load: TableOptions
    load_unit: str
    tenants: list[str]
    meter: MeterFile
    slot_minutes: int
    machines: int = 1
    requests_per_machine_hour: float | None = None

    def text(self, site: FittedSite, tariff: str, currency: str) -> str:
        rate, meter = self.requests_per_machine_hour, self.meter
        assumed = (
            f"\nrequests_per_machine_hour = {rate:.6g}  # ASSUMED: the busiest slot filled the fleet"
            if rate
            else ""
        )
        return Template(Path(__file__).with_name("own_files.toml").read_text(encoding="utf-8")).substitute(
            timezone=_value(self.timezone),
            slot_minutes=self.slot_minutes,
            currency=_value(currency),
            site=f"machines = {self.machines}{assumed}\n{site_lines(site)}",
            workload=self._source(self.load, unit=self.load_unit),
            meter=self._source(meter.options, unit=meter.unit, column=meter.column),
            tenants="\n".join(
                f"[[tenants]]\nname = {_value(name)}\n# loss_per_hour =\n" for name in self.tenants
            ),
            tariff=tariff,
        )

    def feeds(self, idle_kw: float = 0.0) -> Feeds:
        """Of a site whose machines all stay on, and whose power is still to be fitted."""
        update = {"min_machines": self.machines, "idle_kw": idle_kw, "peak_kw": idle_kw + 1}
        # Its folder may not be there yet, and a path through it would then lead nowhere.
        here = replace(self, config=Path(self.config.name))
        text = here.text(_UNFITTED.model_copy(update=update), _ANY_TARIFF, "USD")
        return Feeds(configure(ConfigFile(here.config, tomllib.loads(text))))

    def _source(self, options: TableOptions, **more: str | None) -> str:
        path = os.path.relpath(options.path.resolve(), self.config.resolve().parent)
        keys = options.model_dump(exclude_defaults=True) | {"path": path} | more
        return "\n".join(f"{key} = {_value(value)}" for key, value in keys.items() if value is not None)


def new_context() -> Context:
    return Context(datetime.now(UTC), user_cache_dir())


def describe(config: Path, load_file: Path, meter_file: Path, flags: FileFlags, context: Context) -> OwnFiles:
    timezone, machines, load_unit = _chosen_zone(flags.timezone, context), flags.machines, flags.load_unit
    meter = flags.meter.read(meter_file, timezone, context)
    meter = replace(meter, options=_settled(meter.options, meter.table, timezone))
    options = table_options(load_file, flags.read_load or [], "--read-load")
    tenants = series_names(options, context)
    load = read_series(options, tenants, context, defer_faults=True, usual_zone=timezone)
    options, load_minutes = _settled(options, load, timezone), load.step.total_seconds() / 60
    if load_unit is None:
        context.warn(
            f"{load_file}: its numbers were read as busy machines; for another unit, add --load-unit"
        )
    minutes = next((one for one in (15, 30) if one >= max(load_minutes, meter.minutes)), 60)
    files = OwnFiles(config, timezone, options, load_unit or "machines", tenants, meter, minutes)
    is_requests = plain_unit(files.load_unit) in ("requests", "requests_per_second")
    if is_requests and machines is None:
        raise InputError("--machines: a load in requests does not show the fleet's size; give it")
    files = replace(files, requests_per_machine_hour=1.0 if is_requests else None)
    busy = busy_machines(files.feeds().pools[0], meter_slots(meter, minutes, timezone), context.now)
    most = float(np.nan_to_num(busy).max(initial=0.0))
    if machines is None:
        machines = max(math.ceil(most - 1e-6), 1)
        context.warn(f"the fleet is taken as {machines:,} machines, the most that were busy; add --machines")
    rate = max(most / machines * (1 + 1e-5), 1e-6) if is_requests else None
    return replace(files, machines=machines, requests_per_machine_hour=rate)


def _settled(options: TableOptions, table: TimeTable, timezone: str) -> TableOptions:
    """With what a configuration needs to read the file in the same way."""
    if options.timezone or not table.reading.zone_is_stated:
        return options.model_copy(update={"timezone": options.timezone or timezone})
    return options.model_copy(update={"interval_ending": True} if table.reading.ending else {})


def _chosen_zone(timezone: str | None, context: Context) -> str:
    if timezone is None:
        context.warn("the utility's zone is taken as UTC, as are times that name none; add --timezone")
    try:
        return known_zone(timezone or "UTC")
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None


def _value(value: object) -> str:
    """As TOML, whose strings, numbers and arrays are JSON's."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_value(key)} = {_value(one)}" for key, one in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
