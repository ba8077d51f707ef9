"""`upmrd event`: demand-response events, each a cap on the site's power for a range of time."""

from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.cli import common
from upmrd.cli.state import opened, say

if TYPE_CHECKING:
    from upmrd.records.events import CapEventDetail

Start = Annotated[
    str, typer.Argument(metavar="START", help="Such as 2026-07-01T17:00, on the utility's clock by default.")
]
End = Annotated[str, typer.Argument(metavar="END", help="Likewise.")]
Cap = Annotated[float, typer.Argument(metavar="CAP_KW", help="The most that the site may draw, in kW.")]

app = typer.Typer(help="Preview, enter, list and cancel caps on the site's power.", no_args_is_help=True)


@app.command()
def preview(
    start: Start,
    end: End,
    cap_kw: Cap,
    config: common.Config = common.DEFAULT_CONFIG,
    as_json: common.Json = False,
) -> None:
    """Say whether a cap can be met, and at what cost. Stores nothing."""
    from upmrd.contracts.events import read_cap
    from upmrd.engine import Engine
    from upmrd.inputs.feeds import Feeds
    from upmrd.plugin_host.configure import configure
    from upmrd.report.parts import amount
    from upmrd.simulation.preview import preview_cap

    with opened(config) as state, common.progress("Planning with and without the cap"):
        cap = read_cap(start, end, cap_kw, state.timezone, state.now)
        is_rehearsal = abs(state.now - datetime.now(UTC)) > timedelta(minutes=1)
        feeds = Feeds(configure(common.read_config(config)), simulated_clock=is_rehearsal)
        found = preview_cap(Engine(feeds, state.store), cap, state.now)
    common.print_warnings(feeds.sources.take_warnings())
    if as_json:
        common.print_json(found)
        return
    cost = f"an extra cost of {amount(found.extra_cost)} {found.currency}"
    if found.can_be_met:
        verdict = f"The cap can be met, at {cost}."
    else:
        verdict = (
            f"The cap CANNOT be met. The lowest that can is {amount(found.lowest_cap_kw)} kW, at {cost}."
        )
    without = f"Without it the site would draw up to {amount(found.power_without_event_kw)} kW."
    say(verdict, without, f"Basis: {found.basis}.")


@app.command()
def add(
    start: Start,
    end: End,
    cap_kw: Cap,
    config: common.Config = common.DEFAULT_CONFIG,
    as_json: common.Json = False,
) -> None:
    """Enter an event. The cap holds for every slot that it touches."""
    from upmrd.contracts.events import add_event, read_cap

    with opened(config) as state:
        cap = read_cap(start, end, cap_kw, state.timezone, state.now)
        event = add_event(state.store, cap, state.timezone, state.now)[0]
    common.print_json(event) if as_json else _print([event])


@app.command("list")
def list_all(
    past: Annotated[bool, typer.Option("--all", help="Include ended and cancelled events.")] = False,
    config: common.Config = common.DEFAULT_CONFIG,
    as_json: common.Json = False,
) -> None:
    """List the events that are running or to come."""
    from upmrd.contracts.events import list_events

    with opened(config) as state:
        events = list_events(state.store, state.timezone, state.now, past=past)
    common.print_json(events) if as_json else _print(events)


@app.command()
def cancel(
    number: Annotated[int, typer.Argument(metavar="ID", help="As `upmrd event list` shows it.")],
    config: common.Config = common.DEFAULT_CONFIG,
    as_json: common.Json = False,
) -> None:
    """Cancel an event that has not ended."""
    from upmrd.contracts.events import cancel_event

    with opened(config) as state:
        event = cancel_event(state.store, number, state.timezone, state.now)
    common.print_json(event) if as_json else _print([event])


def _print(events: "list[CapEventDetail]") -> None:
    from upmrd.report.parts import columns_text

    rows = [[str(one.id), one.state, one.start, one.end, f"{one.cap_kw:,.12g}"] for one in events]
    say(columns_text(["Id", "State", "Start", "End", "Cap (kW)"], rows, 4) if rows else "There is no event.")
