"""The list of commands, and how failures become exit statuses."""

import sys
from typing import Annotated

import typer

from upmrd.cli import (
    backtest,
    bill,
    calibrate,
    declare,
    events,
    pause,
    peaks,
    plan,
    plugins,
    run,
    setup,
    statements,
    tokens,
)
from upmrd.model.errors import UpmrdError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (setup.init, setup.check, run.run, plan.plan, plan.compare, backtest.backtest, bill.bill):
    app.command()(command)
app.command()(calibrate.calibrate)
app.command()(run.backup)
app.command()(pause.pause)
app.command()(pause.resume)
app.command()(declare.card)
app.command()(declare.declare)
app.add_typer(statements.app, name="statements")
app.add_typer(tokens.app, name="token")
app.add_typer(events.app, name="event")
app.add_typer(peaks.app, name="peak")
app.add_typer(plugins.app, name="plugins")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"upmrd {version('upmrd')}")
        raise typer.Exit


@app.callback()
def _upmrd(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Reward tenants for deadlines, and schedule work, machines and battery to cut the power bill."""


def main() -> None:
    try:
        app(prog_name="upmrd")
    except UpmrdError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except OSError as error:
        print(f"error: {error.filename or 'system'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(1)
    except MemoryError:
        print("error: out of memory; use longer slots, fewer tenants or a larger machine", file=sys.stderr)
        sys.exit(1)
