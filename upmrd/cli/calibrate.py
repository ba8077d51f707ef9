"""`upmrd calibrate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.cli.options import (
    DEFAULT_CONFIG,
    Column,
    Config,
    IdleKw,
    Json,
    LoadUnit,
    Machines,
    MeterUnit,
    Read,
    ReadLoad,
    Timezone,
    read_config,
)
from upmrd.cli.output import answer, print_warnings
from upmrd.cli.progress import progress
from upmrd.model.errors import InputError

if TYPE_CHECKING:
    from upmrd.config.file import ConfigFile
    from upmrd.sources.meter_file import MeterFile


def calibrate(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="FILE",
            help="The load history and then the meter file, or only the meter file. "
            "The configuration gives any left out.",
        ),
    ] = None,
    config: Config = DEFAULT_CONFIG,
    load: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The load history, as for `init`.")
    ] = None,
    meter_file: Annotated[
        Path | None, typer.Option("--meter", metavar="FILE", help="The meter's readings.")
    ] = None,
    timezone: Timezone = None,
    machines: Machines = None,
    idle_kw: IdleKw = None,
    load_unit: LoadUnit = None,
    read_load: ReadLoad = None,
    column: Column = None,
    unit: MeterUnit = None,
    read: Read = None,
    as_json: Json = False,
) -> None:
    """Fit idle power, busy power and other load to a meter's history, and print the lines for [site]."""
    named: list[Path | None] = [one for one in (load, *(files or []), meter_file) if one]
    if len(named) > 2:
        raise InputError("give at most two files: the load history, and then the meter's")
    load, meter_file = (load, None) if named == [load] else [None, None, *named][-2:]
    with progress("Fitting"):
        from upmrd.cli.own_files import FileFlags, describe, new_context
        from upmrd.plugin_host.configure import configure
        from upmrd.report.calibration import calibration_text
        from upmrd.simulation.calibrate import calibrate as fit
        from upmrd.sources.feeds import Feeds
        from upmrd.sources.meter_file import MeterFlags, read_meter_file

        context = new_context()
        meter: MeterFile | None
        if load and meter_file and config == DEFAULT_CONFIG and not config.exists():
            flags = FileFlags(timezone, machines, load_unit, read_load, MeterFlags(column, unit, read))
            own = describe(config, load, meter_file, flags, context)
            feeds, meter = own.feeds(idle_kw or 0.0), own.meter
        else:
            given = {"--timezone": timezone, "--machines": machines, "--idle-kw": idle_kw}
            given |= {"--load-unit": load_unit}
            if flag := next((flag for flag, value in given.items() if value is not None), None):
                raise InputError(f"{flag} is for two files and no configuration; set it in {config} instead")
            _refuse_unused({"--read-load": read_load}, "the load history", is_named=bool(load))
            meter_flags = {"--column": column, "--unit": unit, "--read": read}
            _refuse_unused(meter_flags, "the meter file", is_named=bool(meter_file))
            configuration = read_config(config)
            feeds = Feeds(configure(_with_load(configuration, load, read_load or [])))
            zone, table = feeds.calendar.timezone, feeds.settings.measured.power
            if meter_file:
                meter = MeterFlags(column, unit, read).read(meter_file, zone, context, configuration)
            elif table is None:
                raise InputError(f"{config} has no [measured.power]; name the meter's file")
            elif options := feeds.sources.table_options("measured.power"):
                meter = read_meter_file(options, table.column, table.unit, zone, context)
            else:
                meter = None
        found = fit(feeds, meter, context)
    print_warnings(found.warnings)
    answer(found, as_json, calibration_text)


def _refuse_unused(flags: Mapping[str, object], file: str, *, is_named: bool) -> None:
    if not is_named and (flag := next((flag for flag, value in flags.items() if value), None)):
        raise InputError(f"{flag} is for {file}; name that file too, or set the option in the configuration")


def _with_load(config: "ConfigFile", load: Path | None, read_load: list[str]) -> "ConfigFile":
    """The file stands in for the configured one, or for a source of another kind."""
    from dataclasses import replace

    from upmrd.config.file import table_in
    from upmrd.config.settings import Workload
    from upmrd.sources.meter_file import table_options

    if not load:
        return config
    if "pools" in config.tables:
        raise InputError(f"{config.path} has [[pools]], each with its own load; name only the meter's file")
    old = table_in(config.tables, "workload")
    kept = {
        key: one for key, one in old.items() if old.get("source") == "traces" or key in Workload.model_fields
    }
    kept.pop("earlier", None)  # It is only for a scheduler.
    options = table_options(load.absolute(), read_load, "--read-load").model_dump(exclude_defaults=True)
    return replace(config, tables=config.tables | {"workload": kept | options | {"source": "traces"}})
