"""A cycle's statement, for the tenant's page. Charges and rewards each have a column, so no sign changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from upmrd.model.units import as_heading
from upmrd.records.jobs import ShownPause
from upmrd.records.statements import Correction, CycleTotals, Settlement, Statements, Usage
from upmrd.report.lines import line_name, line_product
from upmrd.report.parts import Row, Table, amount, day, hours, last_day, moment, requests
from upmrd.report.statements import ESTIMATED_WAITS, entries_of


@dataclass(frozen=True)
class ShownLine:
    name: str
    product: str
    charge: str
    reward: str


@dataclass(frozen=True)
class ShownEntry:
    title: str
    reason: str
    lines: list[ShownLine]


@dataclass(frozen=True)
class ShownStatement:
    period: str
    headline: str
    currency: str
    entries: list[ShownEntry]
    total: ShownLine
    work: Table
    notes: list[str]
    pauses: list[ShownPause]


def shown_statements(
    statements: Statements, timezone: str, *, waits_are_measured: bool
) -> Iterator[ShownStatement]:
    """Newest first."""
    for totals in reversed(statements.totals):
        entries, corrected = entries_of(statements, totals), totals.corrected
        settled = entries[0]
        assert isinstance(settled, Settlement)
        notes = [f"Customer id: {settled.customer_id}."] * bool(settled.customer_id)
        notes += [ESTIMATED_WAITS] * (not waits_are_measured)
        for name, used in settled.by_pool.items():
            notes += [f"Pool {name}: " * bool(settled.pools) + note for note in _notes(used)]
        if settled.metered_from != settled.cycle_start:
            notes.append(f"Metered only from {moment(settled.metered_from, timezone)}.")
        verb = "You are paid" if corrected.amount_due < 0 else "You pay"
        yield ShownStatement(
            period_of(totals),
            f"{verb} {abs(corrected.amount_due):,} {totals.currency}",
            totals.currency,
            list(map(_entry, entries)),
            ShownLine("Total", "", f"{corrected.usage_charge:,}", f"{corrected.reward:,}"),
            _work_table(settled),
            notes,
            settled.pauses,
        )


def period_of(cycle: CycleTotals) -> str:
    first = day(datetime.fromisoformat(cycle.cycle_start))
    return " to ".join(dict.fromkeys([first, last_day(cycle.cycle_end)]))


def _entry(entry: Settlement | Correction) -> ShownEntry:
    def figure(value: Decimal) -> str:
        return f"{value:,}" if value else ""

    lines = [
        ShownLine(
            line_name(one) + f", pool {one.pool}" * bool(entry.pools),
            line_product(one),
            figure(one.usage_charge),
            figure(one.reward),
        )
        for one in entry.lines
    ]
    issued = day(datetime.fromisoformat(entry.created_at))
    if isinstance(entry, Settlement):
        return ShownEntry(f"Settled on {issued}", "", lines)
    return ShownEntry(f"Correction {entry.entry - 1}, on {issued}", entry.reason, lines)


def _work_table(settled: Settlement) -> Table:
    rows = []
    for name, used in settled.by_pool.items():
        figures = {
            "Deadline at the end": hours(used.deadline_hours),
            "Mean wait": hours(used.mean_delay_hours),
            "Longest wait": hours(used.longest_delay_hours),
            as_heading(used.unit_name): requests(used.requests),
            "Of those, held": None if used.held_requests is None else requests(used.held_requests),
            "Of those, late": requests(used.late_requests),
            "Carbon, estimated share": None if used.carbon_kg is None else f"{amount(used.carbon_kg)} kg",
        }
        rows += [Row([f"Pool {name}", ""], "total")] * bool(settled.pools)
        rows += [Row([label, figure]) for label, figure in figures.items() if figure]
    return Table(["Your work, as first settled", ""], rows)


def _notes(settled: Usage) -> list[str]:
    unit = as_heading(settled.unit_name)
    said = {
        f"Slots whose held work is an estimate, for want of a reading: {settled.estimated_held_slots:,}.": (
            settled.estimated_held_slots
        ),
        f"Slots with no reading, and so not counted: {settled.unmeasured_slots:,}.": settled.unmeasured_slots,
        f"{unit} never seen to run: {requests(settled.dropped_requests)}.": settled.dropped_requests,
        f"Shortening your deadline took {settled.forgone_reward:,} off the reward.": settled.forgone_reward,
    }
    return [note for note, holds in said.items() if holds]
