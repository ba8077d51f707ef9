"""`upmrd event` and `upmrd peak`: power caps and alerts of coincident peaks, each for a range of time."""

from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.cli.options import DEFAULT_CONFIG, Config, Json, opened, read_config
from upmrd.cli.output import answer, print_warnings
from upmrd.cli.progress import progress

if TYPE_CHECKING:
    from upmrd.records.entries import CapEventDetail, PeakAlert

Start = Annotated[
    str, typer.Argument(metavar="START", help="Such as 2026-07-01T17:00, on the utility's clock by default.")
]
End = Annotated[str, typer.Argument(metavar="END", help="In the same form as START.")]
Cap = Annotated[float, typer.Argument(metavar="CAP_KW", help="The most that the site may draw, in kW.")]
Past = Annotated[bool, typer.Option("--all", help="Include ended and cancelled events.")]
Chance = Annotated[
    float | None,
    typer.Option(
        metavar="SHARE", help="The chance of a peak in the range: above 0, up to 1. Without it, 0.5."
    ),
]

event_app = typer.Typer(
    help="Preview, enter, list and cancel power caps, which are called events.", no_args_is_help=True
)
peak_app = typer.Typer(help="Enter, list and cancel alerts of coincident peaks.", no_args_is_help=True)


@event_app.command()
def preview(
    start: Start, end: End, cap_kw: Cap, config: Config = DEFAULT_CONFIG, as_json: Json = False
) -> None:
    """Say whether a power cap can be met, and at what cost. Stores nothing."""
    from upmrd.engine.steps import Engine
    from upmrd.plugin_host.configure import configure
    from upmrd.report.parts import amount
    from upmrd.simulation.preview import preview_cap
    from upmrd.sources.feeds import Feeds

    with opened(config) as runtime, progress("Planning with and without the cap"):
        cap = runtime.events().read_cap(start, end, cap_kw)
        is_rehearsal = abs(runtime.now() - datetime.now(UTC)) > timedelta(minutes=1)
        feeds = Feeds(configure(read_config(config)), runtime.store(), simulated_clock=is_rehearsal)
        found = preview_cap(Engine(feeds), cap, runtime.now())
    print_warnings(feeds.sources.take_warnings())
    cost = f"an extra cost of {amount(found.extra_cost)} {found.currency}"
    refusal = f"The cap CANNOT be met. The lowest that can is {amount(found.lowest_cap_kw)} kW, at {cost}."
    verdict = f"The cap can be met, at {cost}." if found.can_be_met else refusal
    without = f"Without it the site would draw up to {amount(found.power_without_event_kw)} kW."
    if (reach := found.pausable) and reach.cut_kw:
        without += (
            f"\nPausing jobs now would cut {amount(reach.cut_kw)} kW within {reach.within_seconds:g} s, for "
            f"{reach.for_hours:.1f} hours on average."
        )
    elif reach:
        without += "\nNo job can be paused now."
    answer(found, as_json, f"{verdict}\n{without}\nBasis: {found.basis}.")


@event_app.command("add")
def add_event(
    start: Start, end: End, cap_kw: Cap, config: Config = DEFAULT_CONFIG, as_json: Json = False
) -> None:
    """Enter an event. Its power cap covers every slot that it touches."""
    with opened(config) as runtime:
        event = runtime.events().add(start, end, cap_kw)[0]
    answer(event, as_json, _events_text([event]))


@event_app.command("list")
def list_events(past: Past = False, config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """List the events that are running or to come."""
    with opened(config) as runtime:
        answer(runtime.events().listed(past=past), as_json, _events_text)


@event_app.command("cancel")
def cancel_event(
    number: Annotated[int, typer.Argument(metavar="ID", help="As `upmrd event list` shows it.")],
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Cancel an event that has not ended."""
    with opened(config) as runtime:
        event = runtime.events().cancel(number)
    answer(event, as_json, _events_text([event]))


@peak_app.command("add")
def add_alert(
    start: Start, end: End, chance: Chance = None, config: Config = DEFAULT_CONFIG, as_json: Json = False
) -> None:
    """Enter an alert, in place of any for the same range. It needs a coincident charge that is in season."""
    from upmrd.records.entries import DEFAULT_ALERT_CHANCE

    with opened(config) as runtime:
        alert = runtime.peak_alerts().add(start, end, DEFAULT_ALERT_CHANCE if chance is None else chance)[0]
    answer(alert, as_json, _alerts_text([alert]))


@peak_app.command("list")
def list_alerts(
    past: Annotated[bool, typer.Option("--all", help="Include ended and cancelled alerts.")] = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """List the alerts that are running or to come."""
    with opened(config) as runtime:
        answer(runtime.peak_alerts().listed(past=past), as_json, _alerts_text)


@peak_app.command("cancel")
def cancel_alert(
    number: Annotated[int, typer.Argument(metavar="ID", help="As `upmrd peak list` shows it.")],
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Cancel an alert."""
    with opened(config) as runtime:
        alert = runtime.peak_alerts().cancel(number)
    answer(alert, as_json, _alerts_text([alert]))


def _events_text(events: "list[CapEventDetail]") -> str:
    from upmrd.report.caps import cap_outcome
    from upmrd.report.parts import columns_text

    rows = [
        [str(one.id), one.state, one.start, one.end, f"{one.cap_kw:,.12g}", cap_outcome(one)]
        for one in events
    ]
    headings = ["Id", "State", "Start", "End", "Cap (kW)", "Outcome"]
    return columns_text(headings, rows, 4) if rows else "There is no event."


def _alerts_text(alerts: "list[PeakAlert]") -> str:
    from upmrd.report.parts import columns_text, percent

    rows = [[str(one.id), one.state, one.start, one.end, percent(one.chance)] for one in alerts]
    return columns_text(["Id", "State", "Start", "End", "Chance"], rows, 4) if rows else "There is no alert."
