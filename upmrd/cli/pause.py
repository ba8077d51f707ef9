"""`upmrd pause` and `upmrd resume`."""

from typing import Annotated

import typer

from upmrd.cli.options import DEFAULT_CONFIG, Config, Json, opened
from upmrd.cli.output import answer


def pause(
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
    gently: Annotated[
        bool, typer.Option("--gently", help="First run waiting work down below the peak already paid for.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what it is likely to cost.")] = False,
) -> None:
    """Hold no work until further notice, whatever the prices and the power caps."""
    from upmrd.report.health import pause_sentences

    with opened(config) as runtime:
        state = runtime.pause(None if dry_run else True, gently=gently)
    answer(state, as_json, "\n".join(pause_sentences(state)))


def resume(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Hold work again after `upmrd pause`, or after upmrd found that its limits hid the load."""
    with opened(config) as runtime:
        answer(runtime.pause(False), as_json, "Work is held again, where that pays.")
