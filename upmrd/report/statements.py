"""Tenants' statements, on a terminal and as CSV."""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import compress

from upmrd.model.text import spreadsheet_text
from upmrd.model.units import as_heading
from upmrd.records.revisions import LargeChange, WaitingRevision
from upmrd.records.statements import Amounts, Correction, CycleTotals, Settlement, Statements, Usage
from upmrd.report.lines import line_text
from upmrd.report.parts import amount, columns_text, hours, requests, sentence

ESTIMATED_WAITS = "Waits and late work are estimates, as they are not measured."
CSV_COLUMNS = (
    *("cycle_start", "cycle_end", "tenant", "entry", "kind", "currency", "requests", *Amounts.model_fields),
    *("deadline_hours", "mean_delay_hours", "longest_delay_hours", "late_requests", "unmeasured_slots"),
    *("metered_from", "created_at", "reason", "idempotency_key", "dropped_requests", "forgone_reward"),
    *("unit_name", "held_requests", "estimated_held_slots", "pool", "carbon_kg"),
    *("paused_machine_hours", "pause_credit", "customer_id", "workings"),
)


def change_text(change: LargeChange) -> str:
    what = {"load": "load", "served": "work", "held": "held work", "power": "energy"}[change.reading]
    whose = "the site" if change.tenant is None else f"tenant {change.tenant!r}"
    whose += f" in pool {change.pool}" if change.pool else ""
    return (
        f"from {change.start} to {change.end}, the {what} of {whose} would go from {amount(change.booked)} "
        f"to {amount(change.revised)}"
    )


def revision_text(waiting: WaitingRevision) -> str:
    said, more = [sentence(change_text(one)) for one in waiting.changes], waiting.count - len(waiting.changes)
    return "\n".join(said + [f"And {more:,} more."] * (more > 0))


def statements_csv(entries: Sequence[Settlement | Correction]) -> str:
    """Text is quoted and made inert. Figures are neither, so that a negative amount stays a number.

    An entry has a row for each of its pools, unless it is the operator's own correction.
    """
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(CSV_COLUMNS)
    for entry in entries:
        is_by_pool = isinstance(entry, Settlement) or entry.automatic
        for name, used in (entry.by_pool if is_by_pool else {"": entry}).items():
            workings = "; ".join(line_text(one) for one in entry.lines if name in ("", one.pool))
            row = map((dict(entry) | dict(used) | {"pool": name, "workings": workings}).get, CSV_COLUMNS)
            writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row)
    return file.getvalue()


def statements_text(statements: Statements, *, waits_are_measured: bool) -> str:
    if not statements.totals:
        return "There is no statement yet; a cycle is settled once it has ended."
    text = "\n\n".join(_cycle_text(statements, totals) for totals in statements.totals)
    return text if waits_are_measured else f"{text}\n{ESTIMATED_WAITS}"


def _cycle_text(statements: Statements, totals: CycleTotals) -> str:
    """Where usage is not charged, only the reward is shown."""
    entries = statements.entries_of(totals)
    rows, notes, sums = [], [], {"Total as settled": totals.settled}
    blank = [""] * 4
    for one in entries:
        if isinstance(one, Correction):
            more = [f"{work:+,.0f}" if work else "" for work in (one.requests, one.held_requests)]
            more = ["", ""] if one.pools else more
            rows.append([f"{one.tenant} (entry {one.entry})", "", *more, *_money(one), *blank])
            notes.append(f"{one.tenant}, entry {one.entry}: {one.reason}")
            sums |= {"Corrections": totals.corrections, "Total as corrected": totals.corrected}
        else:
            for pool, used in one.by_pool.items():
                name = f"{one.tenant} in {pool}" if one.pools else one.tenant
                done = [used.unit_name, requests(used.requests), requests(used.held_requests or 0.0)]
                waits = hours(used.deadline_hours), hours(used.mean_delay_hours), requests(used.late_requests)
                rows.append([name, *done, *_money(used), *waits, amount(used.carbon_kg)])
                notes += _notes_on(name, used)
            if one.metered_from != one.cycle_start:
                notes.append(f"Metered only from {one.metered_from}, when upmrd began.")
    rows += [[title, "", "", "", *_money(amounts), *blank] for title, amounts in sums.items()]
    is_pooled = any(one.pools for one in entries)
    has_carbon = any(getattr(one, "carbon_kg", None) is not None for one in entries)
    notes += ["Carbon is each tenant's estimated share of the site's."] * has_carbon
    is_charged = any(one.usage_charge for one in entries)
    when_held = any(one.held_requests is not None for one in entries)
    optional = {"Held": when_held, "Usage charge": is_charged, "Due": is_charged, "Carbon kg": has_carbon}
    figures = ["Held", "Usage charge", "Reward", "Due", "Deadline", "Mean wait", "Late", "Carbon kg"]
    shown = [True, is_pooled, True, *(optional.get(heading, True) for heading in figures)]
    headings = ["Tenant", "Unit", "Work" if is_pooled else as_heading(entries[0].unit_name), *figures]
    headings, *rows = (list(compress(row, shown)) for row in (headings, *rows))
    title = f"Cycle from {totals.cycle_start} to {totals.cycle_end}, in {totals.currency}"
    return "\n".join([title, columns_text(headings, rows, 1 + is_pooled), *dict.fromkeys(notes)])


def _money(amounts: Amounts) -> list[str]:
    return [f"{money:,}" for money in (amounts.usage_charge, amounts.reward, amounts.amount_due)]


def _notes_on(name: str, one: Usage) -> Iterator[str]:
    if one.unmeasured_slots:
        yield f"{name}: slots with no reading, and so not charged: {one.unmeasured_slots}"
    if one.estimated_held_slots:
        yield f"{name}: slots whose held work is an estimate: {one.estimated_held_slots}"
    if one.dropped_requests:
        yield f"{name}: {one.unit_name} never seen to run: {requests(one.dropped_requests)}"
    if one.earlier_terms_reward:
        yield f"{name}: reward for jobs held on other terms, beyond these: {one.earlier_terms_reward:,}"
    if one.forgone_reward:
        yield f"{name}: reward forgone by shortening its deadline: {one.forgone_reward:,}"
    if one.pauses:
        paused = requests(one.paused_machine_hours)
        yield f"{name}: the reward includes {one.pause_credit:,} for {paused} paused machine-hours"
    for pause in one.pauses:
        yield (
            f"{name}: job {pause.id} was paused from {pause.paused} to {pause.resumed or 'the next cycle'}, "
            f"for {pause.machine_hours:,.2f} machine-hours and a credit of {pause.credit:,.2f}"
        )
