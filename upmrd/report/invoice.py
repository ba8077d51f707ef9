"""Bills laid out like a utility's invoice."""

from collections.abc import Iterator, Sequence

from upmrd.model.bill import Bill, Line
from upmrd.model.tariff import Tariff
from upmrd.records.demand_response import SettledEvent
from upmrd.records.invoice import Invoice
from upmrd.report.demand_response import workings
from upmrd.report.parts import counted

Priced = Sequence[tuple[Tariff, Bill, list[SettledEvent]]]

_UNITS = {"energy": "kWh", "demand": "kW "}


def invoices_text(priced: Priced, currency: str) -> str:
    heading = ("Charge", "Quantity", "Mean price", currency, "")
    tables = [[heading, *map(_row, bill.lines), _sum_row("Total", bill.total)] for _, bill, _ in priced]
    overall = _sum_row(f"All {len(priced)} cycles", sum(bill.total for _, bill, _ in priced))
    rows = [overall, *(row for table in tables for row in table)]
    widths = [max(len(row[column]) for row in rows) for column in range(4)]

    def laid_out(row: tuple[str, ...]) -> str:
        figures = (cell.rjust(width) for cell, width in zip(row[1:4], widths[1:], strict=True))
        return "  ".join(["", row[0].ljust(widths[0]), *figures, row[4]]).rstrip()

    blocks = [
        "\n".join([_title(tariff), *map(laid_out, table), *_beside(tariff, bill, events)])
        for (tariff, bill, events), table in zip(priced, tables, strict=True)
    ]
    return "\n\n".join(blocks + ([laid_out(overall)] if len(priced) > 1 else []))


def _beside(tariff: Tariff, bill: Bill, events: list[SettledEvent]) -> Iterator[str]:
    if tariff.contracts:
        paid = Invoice.of(tariff, bill, events).event_payment
        yield f"Demand response pays {paid:z,.2f} beside that, for {counted(len(events), 'listed event')}."
    for event in events:
        yield f"  From {event.start} to {event.end} ({event.contract}):"
        yield from (f"    {line}" for line in workings(event, with_saving=False))


def _title(tariff: Tariff) -> str:
    slots = tariff.slots
    title = f"{slots.local[0]:%Y-%m-%d} to {slots.local[-1]:%Y-%m-%d} ({slots.timezone})"
    if forecast := int(tariff.forecast_slots.sum()):
        title += f", an estimate: {forecast:,} of {slots.count:,} prices are forecast"
    return title


def _row(line: Line) -> tuple[str, ...]:
    quantity = "" if line.quantity is None else f"{line.quantity:,.1f} {_UNITS[line.kind]}"
    price = f"{line.amount / line.quantity:,.5f}" if line.quantity else ""
    return line.name, quantity, price, f"{line.amount:z,.2f}", line.remark


def _sum_row(name: str, amount: float) -> tuple[str, ...]:
    return name, "", "", f"{amount:z,.2f}", ""
