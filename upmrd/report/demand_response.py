"""Paid events in words and tables."""

from collections.abc import Sequence

from upmrd.records.backtest import Backtest
from upmrd.records.demand_response import PaidEvent, RefusedEvent, SettledEvent
from upmrd.report.parts import Row, Table, amount, columns_text, counted, moment

_ENOUGH_EVENTS = 10


def refusal(event: RefusedEvent) -> str:
    return f"event {event.id[:60]!r} from {event.source} is refused: {event.reason}"


def outcome(event: PaidEvent) -> str:
    if (settled := event.settled) is None:
        return "not booked" * (event.state == "ended")
    said = f"cut {amount(settled.cut_kw)} kW, " * (settled.baseline_kw is not None)
    said += f"{'penalty' if settled.payment < 0 else 'paid'} {abs(settled.payment):,.2f}"
    return said + " so far" * (not settled.complete) + " (estimated)" * settled.estimated


def events_table(events: Sequence[PaidEvent], zone: str) -> Table:
    """The latest first."""
    rows = []
    for one in reversed(events):
        start, end = moment(one.start, zone), moment(one.end, zone)
        cells = [str(one.id), start, outcome(one) or one.state, end, one.source or "typed in"]
        rows.append(Row(cells, "bad" if one.settled and one.settled.penalty else ""))
    return Table(["Event", "From", "Outcome", "Until", "Source"], rows, 3)


def events_text(events: Sequence[PaidEvent]) -> str:
    rows = [[str(one.id), one.state, one.start, one.end, one.source, outcome(one)] for one in events]
    headings = ["Id", "State", "Start", "End", "Source", "Outcome"]
    return columns_text(headings, rows, 6) if rows else "There is no paid event."


def workings(event: SettledEvent, *, with_saving: bool = True) -> list[str]:
    """Enough to check an aggregator's statement by."""
    said = []
    if event.baseline_kw is not None:
        adjusted = "with no adjustment"
        if event.adjustment_ratio is not None:
            adjusted = f"times an adjustment of {event.adjustment_ratio:.4f}"
        elif event.adjustment_kw is not None:
            adjusted = f"with an adjustment of {event.adjustment_kw:+z,.2f} kW"
        said += [
            f"Baseline days: {', '.join(event.baseline_days)}.",
            f"Their mean of {event.unadjusted_baseline_kw:,.2f} kW, {adjusted}, is "
            f"{event.baseline_kw:,.2f} kW.",
            f"The site drew {event.power_kw or 0:,.2f} kW, a cut of {event.cut_kw:,.2f} kW.",
            f"That earns {event.energy_payment:,.2f} by the kWh and "
            f"{event.monthly_payment:,.2f} of the monthly part.",
        ]
    if event.firm_kw is not None and event.peak_kw is not None:
        said.append(
            f"The site drew up to {event.peak_kw:,.2f} kW, against a firm level of {event.firm_kw:,.2f}: "
            f"a penalty of {event.penalty:,.2f}."
        )
    said.append(f"Payment{' so far' * (not event.complete)}: {event.payment:z,.2f}.")
    if with_saving:
        said.append(f"With no work held and no battery, it would have been {event.unmanaged_payment:z,.2f}.")
    if abs(lost_kw := event.baseline_lost_kw) >= 0.005:
        way, money = ("lowered", "cost") if lost_kw > 0 else ("raised", "added")
        said.append(
            f"Holding work and using any battery at other times {way} the baseline by "
            f"{abs(lost_kw):,.2f} kW, which {money} {abs(event.baseline_cost):,.2f}."
        )
    return said + [f"Estimated: {'; '.join(event.remarks)}."] * event.estimated


def settled_events(events: Sequence[PaidEvent]) -> list[SettledEvent]:
    """Each once, the latest first."""
    found = (one.settled for one in reversed(events) if one.settled)
    return list({(one.contract, one.start): one for one in found}.values())


def backtest_table(backtest: Backtest) -> Table | None:
    rows = []
    for books in backtest.cycles:
        for one in books.events:
            figures = one.baseline_kw, one.power_kw, one.cut_kw, one.payment, one.unmanaged_payment
            cells = [moment(one.start, books.cycle.timezone), *map(amount, figures)]
            rows.append(Row(cells, "bad" if one.penalty else ""))
    headings = ["Paid event", "Baseline (kW)", "Drawn (kW)", "Cut (kW)", "Payment", "Unmanaged"]
    return Table(headings, rows) if rows else None


def backtest_sentences(backtest: Backtest) -> list[str]:
    said, currency = [], backtest.currency
    for one in backtest.summary.demand_response:
        said.append(
            f"{counted(one.events, 'event')} came to {amount(one.payment)} {currency} ({one.contract}). With "
            f"no work held and no battery they would have come to {amount(one.unmanaged_payment)}, and only "
            "the rest is in the saving."
        )
        if abs(one.baseline_cost) >= 0.005:
            effect = "cost" if one.baseline_cost > 0 else "added"
            said.append(
                f"Shaving peaks and moving work outside events {effect} {amount(abs(one.baseline_cost))} "
                f"{currency} by its effect on their baselines."
            )
        promises = [f"a cut of {amount(one.promise_kw)} kW"] * (one.promise_kw is not None)
        promises += [f"a firm level of {amount(one.promise_firm_kw)} kW"] * (one.promise_firm_kw is not None)
        doubt = " With fewer than ten events that is the worst one, and a later one may well be worse."
        if promises:
            said.append(
                f"In nine events out of ten the site could have kept to {', or '.join(promises)}."
                + doubt * (one.events < _ENOUGH_EVENTS)
            )
    return said
