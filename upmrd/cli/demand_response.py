"""`upmrd demand-response`: the events that a contract pays for."""

from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.cli.entries import End, Past, Start
from upmrd.cli.options import DEFAULT_CONFIG, Config, Json, opened
from upmrd.cli.output import answer

if TYPE_CHECKING:
    from upmrd.records.demand_response import PaidEvent

Number = Annotated[int, typer.Argument(metavar="ID", help="As `upmrd demand-response list` shows it.")]

app = typer.Typer(help="Enter, list, check and cancel paid demand-response events.", no_args_is_help=True)


@app.command()
def add(
    start: Start,
    end: End,
    tariff: Annotated[
        str, typer.Option(metavar="PART", help="With several contracts, such as demand_response#2.")
    ] = "",
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Enter a paid event. One that is over is settled all the same."""
    with opened(config) as runtime:
        answer(runtime.paid_events().add(start, end, tariff)[0], as_json, _in_full)


@app.command("list")
def list_events(past: Past = False, config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """List the paid events that are running or to come."""
    from upmrd.report.demand_response import events_text

    with opened(config) as runtime:
        answer(runtime.paid_events().listed(past=past), as_json, events_text)


@app.command()
def show(number: Number, config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Show an event's baseline days, adjustment, cut and payment."""
    with opened(config) as runtime:
        answer(runtime.paid_events().find(number), as_json, _in_full)


@app.command()
def cancel(number: Number, config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Cancel a paid event, which then earns nothing. Its source cannot enter it again."""
    with opened(config) as runtime:
        answer(runtime.paid_events().cancel(number), as_json, _in_full)


def _in_full(event: "PaidEvent") -> str:
    from upmrd.report.demand_response import events_text, workings

    return "\n".join([events_text([event]), *(["", *workings(event.settled)] if event.settled else ())])
