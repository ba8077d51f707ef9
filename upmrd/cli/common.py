"""Options and output shared by the commands."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.model.errors import InputError

if TYPE_CHECKING:
    from upmrd.config.file import ConfigFile
    from upmrd.model.cycle import Calendar
    from upmrd.model.slots import Slots

DEFAULT_CONFIG = Path("config.toml")

Config = Annotated[Path, typer.Option("--config", metavar="FILE", help="The configuration file.")]
At = Annotated[
    str | None, typer.Option("--at", metavar="DATE", help="A local date in the cycle, as YYYY-MM-DD.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document instead of text.")]
Out = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Write files and report.html here.")]
Cycles = Annotated[int, typer.Option("--cycles", min=1, max=1000, help="How many cycles.")]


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


def print_json(result: object) -> None:
    from upmrd.records.base import to_json

    print(to_json(result, indent=2), file=sys.__stdout__, flush=True)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


@contextmanager
def progress(doing: str) -> Iterator[Callable[[str], None]]:
    """Show a spinner on a terminal and yield a way to update its text. Stray prints go to standard error."""
    real_stdout, sys.stdout = sys.stdout, sys.stderr
    try:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.text import Text

            with Console(stderr=True).status(Text(doing)) as status:
                yield lambda detail: status.update(Text(f"{doing}: {detail}"))
        else:
            yield lambda detail: None
    finally:
        sys.stdout = real_stdout
