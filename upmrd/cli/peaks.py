"""`upmrd peak`: alerts that a coincident peak may come."""

from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.cli.events import End, Start
from upmrd.cli.options import DEFAULT_CONFIG, Config, Json, opened
from upmrd.cli.output import answer

if TYPE_CHECKING:
    from upmrd.records.entries import PeakAlert

Chance = Annotated[
    float | None,
    typer.Option(
        metavar="SHARE", help="The chance of a peak in the range: above 0, up to 1. Without it, 0.5."
    ),
]

app = typer.Typer(help="Enter, list and cancel alerts of coincident peaks.", no_args_is_help=True)


@app.command()
def add(
    start: Start, end: End, chance: Chance = None, config: Config = DEFAULT_CONFIG, as_json: Json = False
) -> None:
    """Enter an alert, in place of any for the same range. It needs a coincident charge that is in season."""
    from upmrd.records.entries import DEFAULT_ALERT_CHANCE

    with opened(config) as runtime:
        alert = runtime.peak_alerts().add(start, end, DEFAULT_ALERT_CHANCE if chance is None else chance)[0]
    answer(alert, as_json, _table([alert]))


@app.command("list")
def list_all(
    past: Annotated[bool, typer.Option("--all", help="Include ended and cancelled alerts.")] = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """List the alerts that are running or to come."""
    with opened(config) as runtime:
        answer(runtime.peak_alerts().listed(past=past), as_json, _table)


@app.command()
def cancel(
    number: Annotated[int, typer.Argument(metavar="ID", help="As `upmrd peak list` shows it.")],
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Cancel an alert."""
    with opened(config) as runtime:
        alert = runtime.peak_alerts().cancel(number)
    answer(alert, as_json, _table([alert]))


def _table(alerts: "list[PeakAlert]") -> str:
    from upmrd.report.parts import columns_text, percent

    rows = [[str(one.id), one.state, one.start, one.end, percent(one.chance)] for one in alerts]
    return columns_text(["Id", "State", "Start", "End", "Chance"], rows, 4) if rows else "There is no alert."
