"""`upmrd statements`: what each tenant owes and has earned, and corrections to it."""

import sys
from decimal import Decimal
from typing import Annotated, Any

import typer

from upmrd.cli import common
from upmrd.cli.state import opened, say, table
from upmrd.model.errors import InputError

Document = dict[str, Any]

app = typer.Typer()

_HEADINGS = ("Tenant", "Requests", "Usage charge", "Reward", "Due", "Deadline", "Mean delay", "Late")
_TOTALS = {"settled": "Total as settled", "corrections": "Corrections", "corrected": "Total as corrected"}


@app.callback(invoke_without_command=True)
def statements(
    invocation: typer.Context,
    tenant: Annotated[
        str | None, typer.Option(metavar="NAME", help="One tenant's, and without --at for all its cycles.")
    ] = None,
    at: common.At = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV, in UTF-8.")] = False,
    config: common.Config = common.DEFAULT_CONFIG,
    as_json: common.Json = False,
) -> None:
    """Show tenants' statements, by default for the last settled cycle."""
    if invocation.invoked_subcommand:
        if tenant or at or as_csv or as_json or config != common.DEFAULT_CONFIG:
            raise InputError("put the options after `correct`, not before it")
        return
    from upmrd.accounting.statements import read_statements, statements_csv

    if as_csv and as_json:
        raise InputError("--csv, --json: choose one")
    with opened(config) as state:
        document = read_statements(state.store, state.timezone, state.roster, tenant, at)
    if as_json:
        common.print_json(document)
    elif as_csv:
        sys.stdout.buffer.write(statements_csv(document["entries"]).encode())
    else:
        cycles = [_cycle_text(totals, document["entries"]) for totals in document["totals"]]
        say("\n\n".join(cycles) or "There is no statement yet; a cycle is settled once it has ended.")


@app.command()
def correct(
    tenant: Annotated[str, typer.Argument(metavar="TENANT")],
    at: Annotated[str, typer.Option(metavar="DATE", help="A local date in the settled cycle.")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. The tenant sees this.")],
    key: Annotated[
        str, typer.Option(metavar="TEXT", help="An idempotency key: a repeat with the same key adds nothing.")
    ],
    usage_charge: Annotated[str, typer.Option(metavar="AMOUNT", help="Added to the usage charge.")] = "0",
    reward: Annotated[str, typer.Option(metavar="AMOUNT", help="Added to the reward.")] = "0",
    config: common.Config = common.DEFAULT_CONFIG,
    as_json: common.Json = False,
) -> None:
    """Add a correction to a tenant's statement, as a new entry."""
    from upmrd.accounting import statements as books

    correction = books.Correction(tenant, at, reason, key, usage_charge, reward)
    with opened(config) as state:
        entry, is_new = books.correct(state.store, state.timezone, correction, state.now)
    if as_json:
        common.print_json(entry)
        return
    say(
        f"Entry {entry['entry']} for {tenant}, in the cycle from {entry['cycle_start'][:10]}, "
        f"{'is added' if is_new else 'was already there'}.",
        f"It changes the amount due by {Decimal(entry['amount_due']):+,} {entry['currency']}.",
    )


def _cycle_text(totals: Document, entries: list[Document]) -> str:
    from upmrd.report.parts import hours, requests

    def money(amounts: Document) -> list[str]:
        return [f"{Decimal(amounts[name]):,}" for name in ("usage_charge", "reward", "amount_due")]

    entries = [entry for entry in entries if entry["cycle_start"] == totals["cycle_start"]]
    is_corrected = any(entry["kind"] == "correction" for entry in entries)
    rows, notes = [], []
    for one in entries:
        if one["kind"] == "correction":
            rows.append([f"{one['tenant']} (entry {one['entry']})", "", *money(one), "", "", ""])
            notes.append(f"{one['tenant']}, entry {one['entry']}: {one['reason']}")
            continue
        delays = [
            hours(one["deadline_hours"]),
            hours(one["mean_delay_hours"]),
            requests(one["late_requests"]),
        ]
        rows.append([one["tenant"], requests(one["requests"]), *money(one), *delays])
        if one["unmeasured_slots"]:
            notes.append(
                f"{one['tenant']}: slots with no reading, and so not charged: {one['unmeasured_slots']}"
            )
        if one["metered_from"] != one["cycle_start"]:
            notes.append(f"Metered only from {one['metered_from']}, when upmrd began.")
    for key, title in _TOTALS.items():
        if is_corrected or key == "settled":
            rows.append([title, "", *money(totals[key]), "", "", ""])
    title = f"Cycle from {totals['cycle_start']} to {totals['cycle_end']}, in {totals['currency']}"
    return "\n".join([title, table(_HEADINGS, rows), *dict.fromkeys(notes)])
