"""A cycle's statement, for the tenant's page. Charges and rewards each have a column, so no sign changes."""

from datetime import datetime

from upmrd.model.units import as_heading
from upmrd.records.statements import Correction, CycleTotals, Settlement, Usage
from upmrd.report.parts import Row, Table, amount, day, hours, last_day, moment, requests
from upmrd.report.statements import ESTIMATED_WAITS


def period_of(cycle: CycleTotals) -> str:
    first = day(datetime.fromisoformat(cycle.cycle_start))
    return " to ".join(dict.fromkeys([first, last_day(cycle.cycle_end)]))


def headline(cycle: CycleTotals) -> str:
    due = cycle.corrected.amount_due
    return f"{'You are paid' if due < 0 else 'You pay'} {abs(due):,} {cycle.currency}"


def entry_title(entry: Settlement | Correction) -> str:
    what = "Settled" if isinstance(entry, Settlement) else f"Correction {entry.entry - 1},"
    return f"{what} on {day(datetime.fromisoformat(entry.created_at))}"


def work_table(settled: Settlement) -> Table:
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


def notes(settled: Settlement, timezone: str, waits_are_measured: bool) -> list[str]:
    said = [f"Customer id: {settled.customer_id}."] * bool(settled.customer_id)
    said += [ESTIMATED_WAITS] * (not waits_are_measured)
    for name, used in settled.by_pool.items():
        said += [f"Pool {name}: " * bool(settled.pools) + note for note in _pool_notes(used)]
    if settled.metered_from != settled.cycle_start:
        said.append(f"Metered only from {moment(settled.metered_from, timezone)}.")
    return said


def _pool_notes(settled: Usage) -> list[str]:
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
