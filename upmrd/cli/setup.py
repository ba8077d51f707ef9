"""`upmrd init` and `upmrd check`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from upmrd.cli.options import DEFAULT_CONFIG, At, Config, Json, chosen_cycle, read_config
from upmrd.cli.output import answer, print_warnings, progress
from upmrd.model.errors import InputError


def init(
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="Where to write it.")] = None,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Write a commented configuration that works offline, on generated load."""
    path = (folder or Path()) / config
    if path.exists():
        raise InputError(f"{path} already exists and is left as it is; name another folder")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(Path(__file__).with_name("starter.toml").read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}; name another folder") from None
    option = "" if path == DEFAULT_CONFIG else f" --config {path}"
    text = f"Wrote {path}. Its load is generated. Try `upmrd plan{option}`, then `upmrd run{option}`."
    answer({"config": str(path)}, as_json, text)


def check(config: Config = DEFAULT_CONFIG, at: At = None, as_json: Json = False) -> None:
    """Check the configuration and try each of its sources. Solves nothing and exports nothing."""
    with progress("Checking"):
        from upmrd.inputs.check import check_sources
        from upmrd.inputs.feeds import Feeds
        from upmrd.plugin_host.configure import configure
        from upmrd.store.database import FILE_NAME

        feeds = Feeds(configure(read_config(config)))
        feeds.load.absent_ok = (feeds.settings.daemon.state_dir / FILE_NAME).exists()
        cycle = chosen_cycle(feeds.calendar, at)
        findings, failures = check_sources(feeds, cycle, datetime.now(UTC), from_start=at is not None)
    warnings = feeds.sources.take_warnings()
    print_warnings(warnings)
    result = {"ok": not failures, "found": findings, "errors": list(map(str, failures)), "warnings": warnings}
    title = f"{config}: valid. Cycle {cycle.label(0)} to {cycle.label(cycle.count)}, {cycle.count:,} slots."
    answer(result, as_json, "\n  ".join([title, *map(": ".join, findings.items())]))
    if failures:
        worst = max(failures, key=lambda failure: failure.exit_status)
        raise type(worst)("\nerror: ".join(map(str, failures)))
