"""The list of commands, and how failures become exit statuses."""

import sys
from typing import Annotated

import typer

from upmrd.cli import (
    backtest,
    bill,
    calibrate,
    declare,
    demand_response,
    entries,
    pause,
    plan,
    plugins,
    revision,
    run,
    setup,
    statements,
    tokens,
)
from upmrd.cli.plain_help import use_plain_help
from upmrd.model.errors import UpmrdError

# Rich's help would take a table's name, such as [site], for markup.
app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (
    *(setup.init, calibrate.calibrate, setup.check, bill.bill, plan.compare, plan.plan, backtest.backtest),
    *(run.run, run.backup, pause.pause, pause.resume, declare.card, declare.declare),
    revision.revision,
):
    app.command()(command)
app.add_typer(statements.app, name="statements")
app.add_typer(tokens.app, name="token")
app.add_typer(entries.event_app, name="event")
app.add_typer(demand_response.app, name="demand-response")
app.add_typer(entries.peak_app, name="peak")
app.add_typer(plugins.app, name="plugins")
use_plain_help(app)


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
