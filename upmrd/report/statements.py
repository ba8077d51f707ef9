"""Tenants' statements, on a terminal and as CSV."""

import csv
import io
from collections.abc import Sequence

from upmrd.model.text import spreadsheet_text
from upmrd.records.statements import Amounts, Correction, CycleTotals, Entry, Statements
from upmrd.report.parts import columns_text, hours, requests

CSV_COLUMNS = (
    *("cycle_start", "cycle_end", "tenant", "entry", "kind", "currency", "requests", *Amounts.model_fields),
    *("deadline_hours", "mean_delay_hours", "longest_delay_hours", "late_requests", "unmeasured_slots"),
    *("metered_from", "created_at", "reason", "idempotency_key", "dropped_requests", "forgone_reward"),
)
_HEADINGS = ("Tenant", "Requests", "Usage charge", "Reward", "Due", "Deadline", "Mean delay", "Late")


def statements_csv(entries: Sequence[Entry]) -> str:
    """Text is quoted and made inert. Figures are neither, so that a negative amount stays a number."""
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(CSV_COLUMNS)
    for entry in entries:
        row = (getattr(entry, column, "") for column in CSV_COLUMNS)
        writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row)
    return file.getvalue()


def statements_text(statements: Statements) -> str:
    cycles = [_cycle_text(statements, totals) for totals in statements.totals]
    return "\n\n".join(cycles) or "There is no statement yet; a cycle is settled once it has ended."


def _cycle_text(statements: Statements, totals: CycleTotals) -> str:
    rows, notes, sums = [], [], {"Total as settled": totals.settled}
    for one in (entry for entry in statements.entries if entry.cycle_start == totals.cycle_start):
        if isinstance(one, Correction):
            more = f"{one.requests:+,.0f}" if one.requests else ""
            rows.append([f"{one.tenant} (entry {one.entry})", more, *_money(one), "", "", ""])
            notes.append(f"{one.tenant}, entry {one.entry}: {one.reason}")
            sums |= {"Corrections": totals.corrections, "Total as corrected": totals.corrected}
            continue
        delays = [hours(one.deadline_hours), hours(one.mean_delay_hours), requests(one.late_requests)]
        rows.append([one.tenant, requests(one.requests), *_money(one), *delays])
        if one.unmeasured_slots:
            notes.append(f"{one.tenant}: slots with no reading, and so not charged: {one.unmeasured_slots}")
        if one.dropped_requests:
            notes.append(f"{one.tenant}: requests never seen to run: {requests(one.dropped_requests)}")
        if one.forgone_reward:
            notes.append(f"{one.tenant}: reward forgone by shortening its deadline: {one.forgone_reward:,}")
        if one.metered_from != one.cycle_start:
            notes.append(f"Metered only from {one.metered_from}, when upmrd began.")
    rows += [[title, "", *_money(amounts), "", "", ""] for title, amounts in sums.items()]
    title = f"Cycle from {totals.cycle_start} to {totals.cycle_end}, in {totals.currency}"
    return "\n".join([title, columns_text(_HEADINGS, rows), *dict.fromkeys(notes)])


def _money(amounts: Amounts) -> list[str]:
    return [f"{amount:,}" for amount in (amounts.usage_charge, amounts.reward, amounts.amount_due)]
