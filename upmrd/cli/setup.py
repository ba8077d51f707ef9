"""`upmrd init` and `upmrd check`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from upmrd.cli.options import (
    DEFAULT_CONFIG,
    At,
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
    chosen_cycle,
    read_config,
)
from upmrd.cli.output import answer, print_warnings
from upmrd.cli.progress import progress
from upmrd.model.errors import InputError


def init(
    folder: Annotated[Path | None, typer.Argument(metavar="DIR", help="Where to write it.")] = None,
    config: Config = DEFAULT_CONFIG,
    load: Annotated[Path | None, typer.Option(metavar="FILE", help="Each tenant's load history.")] = None,
    meter: Annotated[Path | None, typer.Option(metavar="FILE", help="The meter's readings.")] = None,
    energy_per_kwh: Annotated[
        float | None, typer.Option(metavar="PRICE", min=0, help="The invoice's energy price.")
    ] = None,
    demand_per_kw: Annotated[
        float | None, typer.Option(metavar="PRICE", min=0, help="The invoice's demand charge.")
    ] = None,
    currency: Annotated[str, typer.Option(metavar="CODE", help="The invoice's currency.")] = "USD",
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
    """Write a commented configuration: fitted to your --load and --meter, or else on generated load."""
    path = (folder or Path()) / config
    if path.exists():
        raise InputError(f"{path} already exists and is left as it is; name another folder")
    option = "" if path == DEFAULT_CONFIG else f" --config {path}"
    if not (load and meter):
        texts = (load, meter, timezone, load_unit, read_load, column, unit, read, currency != "USD")
        if any(texts) or any(one is not None for one in (energy_per_kwh, demand_per_kw, machines, idle_kw)):
            raise InputError("to start from your own files, give both --load and --meter")
        _write(path, Path(__file__).with_name("starter.toml").read_text(encoding="utf-8"))
        text = f"Wrote {path}. Its load is generated. Try `upmrd plan{option}`, then `upmrd run{option}`."
        answer({"config": str(path)}, as_json, text)
        return
    with progress("Fitting"):
        from upmrd.cli.own_files import FileFlags, describe, new_context
        from upmrd.report.calibration import calibration_text
        from upmrd.simulation.calibrate import calibrate
        from upmrd.sources.meter_file import MeterFlags

        context = new_context()
        flags = FileFlags(timezone, machines, load_unit, read_load, MeterFlags(column, unit, read))
        files = describe(path, load, meter, flags, context)
        found = calibrate(files.feeds(idle_kw or 0.0), files.meter, context)
    rates = {"energy_per_kwh": energy_per_kwh, "demand_per_kw": demand_per_kw}
    tariff = "\n".join(f"# {key} =" if rate is None else f"{key} = {rate}" for key, rate in rates.items())
    _write(path, files.text(found.site, tariff, currency.upper()))
    print_warnings(found.warnings)
    first = "Enter your rates in its [[tariff]], then try" if set(rates.values()) == {None} else "Try"
    command = f"upmrd compare{option} --at {found.end[:10]}"
    ending = f"Wrote {path}, with {len(files.tenants):,} tenants. {first} `{command}`."
    answer({"config": str(path), "calibration": found}, as_json, calibration_text(found, ending))


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}; name another folder") from None


def check(config: Config = DEFAULT_CONFIG, at: At = None, as_json: Json = False) -> None:
    """Check the configuration and try each of its sources. Solves nothing and exports nothing."""
    with progress("Checking"):
        from upmrd.plugin_host.configure import configure
        from upmrd.sources.check import check_sources
        from upmrd.sources.feeds import Feeds
        from upmrd.store.database import FILE_NAME

        setup = configure(read_config(config))
        feeds = Feeds(setup, absent_ok=(setup.settings.daemon.state_dir / FILE_NAME).exists())
        cycle = chosen_cycle(feeds.calendar, at)
        findings, failures = check_sources(feeds, cycle, datetime.now(UTC), from_start=at is not None)
    warnings = feeds.sources.take_warnings()
    print_warnings(warnings)
    files, errors = feeds.sources.files_read(), list(map(str, failures))
    result = {"ok": not failures, "found": findings, "files": files, "errors": errors, "warnings": warnings}
    title = f"{config}: valid. Cycle {cycle.label(0)} to {cycle.label(cycle.count)}, {cycle.count:,} slots."
    answer(
        result,
        as_json,
        "\n  ".join([title, *map(": ".join, findings.items()), *(f"read {one}" for one in files)]),
    )
    if failures:
        worst = max(failures, key=lambda failure: failure.exit_status)
        raise type(worst)("\nerror: ".join(map(str, failures)))
