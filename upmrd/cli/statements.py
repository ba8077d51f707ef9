"""`upmrd statements`: what each tenant owes and has earned, and corrections to it."""

import sys
from typing import Annotated

import typer

from upmrd.cli.options import DEFAULT_CONFIG, At, Config, Json, opened
from upmrd.cli.output import answer
from upmrd.model.errors import InputError

app = typer.Typer()


@app.callback(invoke_without_command=True)
def statements(
    invocation: typer.Context,
    tenant: Annotated[
        str | None, typer.Option(metavar="NAME", help="One tenant's, and without --at for all its cycles.")
    ] = None,
    at: At = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV, in UTF-8.")] = False,
    focus: Annotated[bool, typer.Option("--focus", help="Print each line as FinOps FOCUS 1.2 CSV.")] = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Show tenants' statements, by default for the last settled cycle."""
    if invocation.invoked_subcommand:
        if tenant or at or as_csv or focus or as_json or config != DEFAULT_CONFIG:
            raise InputError("put the options after `correct`, not before it")
        return
    from upmrd.books.statements import read_statements
    from upmrd.report.focus import focus_csv
    from upmrd.report.statements import statements_csv, statements_text

    if as_json and (as_csv or focus):
        raise InputError(f"{'--csv' if as_csv else '--focus'}, --json: choose one")
    with opened(config) as runtime:
        found = read_statements(runtime.store(), runtime.timezone, runtime.settings.tenant_names, tenant, at)
        text = statements_text(found, waits_are_measured=runtime.waits_are_measured())
    if focus:
        sys.stdout.buffer.write(focus_csv(found.entries, runtime.settings.daemon.provider_name).encode())
    elif as_csv:
        sys.stdout.buffer.write(statements_csv(found.entries).encode())
    else:
        answer(found, as_json, text)


@app.command("correct")
def add_correction(
    tenant: Annotated[str, typer.Argument(metavar="TENANT", help="Whose statement it is.")],
    at: Annotated[str, typer.Option(metavar="DATE", help="A local date in the settled cycle.")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. The tenant sees this.")],
    key: Annotated[
        str, typer.Option(metavar="TEXT", help="An idempotency key: a repeat with the same key adds nothing.")
    ],
    usage_charge: Annotated[str, typer.Option(metavar="AMOUNT", help="Added to the usage charge.")] = "0",
    reward: Annotated[str, typer.Option(metavar="AMOUNT", help="Added to the reward.")] = "0",
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Add a correction to a tenant's statement, as a new entry."""
    from upmrd.books.statements import correct
    from upmrd.records.statements import CorrectionRequest

    asked = CorrectionRequest(
        tenant=tenant, at=at, reason=reason, idempotency_key=key, usage_charge=usage_charge, reward=reward
    )
    with opened(config) as runtime:
        entry, is_new = correct(runtime.store(), runtime.timezone, asked, runtime.now())
    text = (
        f"Entry {entry.entry} for {tenant}, in the cycle from {entry.cycle_start[:10]}, "
        f"{'is added' if is_new else 'was already there'}.\n"
        f"It changes the amount due by {entry.amount_due:+,} {entry.currency}."
    )
    answer(entry, as_json, text)
