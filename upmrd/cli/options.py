"""The options that commands share, and what they name: a configuration, a cycle or a state."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.model.errors import InputError

if TYPE_CHECKING:
    from upmrd.config.file import ConfigFile
    from upmrd.model.cycle import Calendar
    from upmrd.model.slots import Slots
    from upmrd.service.runtime import Runtime


DEFAULT_CONFIG = Path("config.toml")

Config = Annotated[Path, typer.Option("--config", metavar="FILE", help="The configuration file.")]
At = Annotated[
    str | None, typer.Option("--at", metavar="DATE", help="A local date in the cycle, as YYYY-MM-DD.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of text.")]
Out = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Write files and report.html here.")]
Cycles = Annotated[int, typer.Option("--cycles", metavar="N", min=1, max=1000, help="How many cycles.")]
Caps = Annotated[
    list[str] | None,
    typer.Option("--cap", metavar="START,END,KW", help="A power cap to keep. Repeat it for several."),
]
Column = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="The meter's column, where the file has several. Repeat it to add up."),
]
MeterUnit = Annotated[
    list[str] | None,
    typer.Option(
        "--unit", metavar="UNIT", help="The meter's unit: Wh, kWh, MWh, W, kW or MW, if its heading has none."
    ),
]
Read = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE", help="A table option for the meter, such as timezone=UTC."),
]
Timezone = Annotated[
    str | None,
    typer.Option(metavar="ZONE", help="The utility's time zone, also used for times that name none."),
]
Machines = Annotated[
    int | None, typer.Option(metavar="N", min=1, max=100_000_000, help="The size of the fleet.")
]
LoadUnit = Annotated[
    str | None,
    typer.Option(
        metavar="UNIT",
        help="The load's unit: machines, GPU-hours or the like, requests or requests_per_second.",
    ),
]
ReadLoad = Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="A table option for the load.")]
IdleKw = Annotated[
    float | None, typer.Option(metavar="KW", min=0, max=1e4, help="One idle machine's power, if you know it.")
]


def read_config(path: Path) -> "ConfigFile":
    from upmrd.config.file import read_config_file

    return read_config_file(path, os.environ)


def chosen_cycle(calendar: "Calendar", at: str | None) -> "Slots":
    """The cycle that holds the date given to --at, or the current one."""
    return calendar.cycle_at(datetime.now(UTC)) if at is None else calendar.cycle_on(chosen_day(at))


def chosen_day(at: str) -> date:
    try:
        return date.fromisoformat(at)
    except ValueError:
        raise InputError(f"--at: {at!r} is not a date; write it as YYYY-MM-DD") from None


@contextmanager
def opened(config: Path) -> "Iterator[Runtime]":
    """The daemon's state, whether or not it is running, on the daemon's clock."""
    from upmrd.service.clock import shared_clock
    from upmrd.service.locks import migrate_unless_in_use
    from upmrd.service.runtime import Runtime
    from upmrd.store.database import FILE_NAME

    with closing(Runtime.from_file(config)) as runtime:
        path = runtime.settings.daemon.state_dir / FILE_NAME
        # Making one would let a token be issued or revoked in a file that no daemon reads.
        if not path.exists():
            raise InputError(
                f"{path}: there is no state here; start `upmrd run` first, or use the daemon's "
                "configuration and environment (daemon.state_dir)"
            )
        migrate_unless_in_use(path.parent)
        runtime.clock = shared_clock(path.parent)
        yield runtime
