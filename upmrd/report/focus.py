"""Statements as rows of the FinOps Open Cost and Usage Specification (FOCUS), version 1.2."""

# ruff: noqa: N815
import csv
import io
from collections.abc import Iterator, Sequence
from decimal import Decimal

from upmrd.model.text import spreadsheet_text
from upmrd.model.times import instant_of, seconds_of
from upmrd.records.base import Record
from upmrd.records.statements import Correction, Line, Money, Settlement
from upmrd.report.lines import line_name, line_product


class FocusRow(Record):
    """The 21 mandatory columns, then others of the specification's, then upmrd's own."""

    BilledCost: Money
    BillingAccountId: str
    BillingAccountName: str
    BillingCurrency: str
    BillingPeriodEnd: str
    BillingPeriodStart: str
    ChargeCategory: str
    ChargeClass: str | None
    ChargeDescription: str
    ChargePeriodEnd: str
    ChargePeriodStart: str
    ContractedCost: Money
    EffectiveCost: Money
    InvoiceIssuerName: str
    ListCost: Money
    PricingQuantity: Money | None
    PricingUnit: str | None
    ProviderName: str
    PublisherName: str
    ServiceCategory: str
    ServiceName: str
    ChargeFrequency: str
    ConsumedQuantity: Money | None
    ConsumedUnit: str | None
    ContractedUnitPrice: Money | None
    ListUnitPrice: Money | None
    SkuId: str | None
    SkuPriceId: str | None
    x_EntryKey: str
    x_Line: int
    x_Quantity: Money | None
    x_Rate: Money | None


def focus_rows(entry: Settlement | Correction, provider: str) -> Iterator[FocusRow]:
    reason = entry.reason if isinstance(entry, Correction) else ""
    start, end = _utc(entry.cycle_start), _utc(entry.cycle_end)
    for number, line in enumerate(entry.lines, start=1):
        quantity = None if line.quantity is None else line.quantity / line.requests_per_unit
        is_usage = line.kind == "usage"
        price, sku = (line.rate, f"usage-{line.pool}") if is_usage else (None, None)
        # A unit price times its quantity must be the cost, unrounded. A credit's four costs must be equal.
        cost = line.amount_due if price is None or quantity is None else price * quantity
        yield FocusRow(
            BilledCost=line.amount_due,
            BillingAccountId=entry.customer_id or entry.tenant,
            BillingAccountName=entry.tenant,
            BillingCurrency=entry.currency,
            BillingPeriodEnd=end,
            BillingPeriodStart=start,
            ChargeCategory=_category(line),
            ChargeClass="Correction" if isinstance(entry, Correction) else None,
            ChargeDescription=". ".join(filter(None, (line_name(line), line_product(line), reason))),
            ChargePeriodEnd=end,
            ChargePeriodStart=_utc(entry.metered_from) if isinstance(entry, Settlement) else start,
            ContractedCost=cost,
            EffectiveCost=line.amount_due,
            InvoiceIssuerName=provider,
            ListCost=cost,
            PricingQuantity=quantity if is_usage else None,
            PricingUnit=_unit(line, line.requests_per_unit) if is_usage else None,
            ProviderName=provider,
            PublisherName=provider,
            ServiceCategory="Compute",
            ServiceName=f"Compute, pool {line.pool}" if line.pool and entry.pools else "Compute",
            ChargeFrequency="One-Time" if quantity is None else "Usage-Based",
            ConsumedQuantity=line.quantity if is_usage else None,
            ConsumedUnit=_unit(line, Decimal(1)) if is_usage else None,
            ContractedUnitPrice=price,
            ListUnitPrice=price,
            SkuId=sku,
            SkuPriceId=sku and f"{sku}-{price:f}-per-{line.requests_per_unit:f}",
            x_EntryKey=entry.key,
            x_Line=number,
            x_Quantity=quantity,
            x_Rate=line.rate,
        )


def focus_csv(entries: Sequence[Settlement | Correction], provider: str) -> str:
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(FocusRow.model_fields)
    for row in (row for entry in entries for row in focus_rows(entry, provider)):
        texts = {key: spreadsheet_text(one) for key, one in row if isinstance(one, str)}
        writer.writerow((row.model_dump() | texts).values())
    return file.getvalue()


def _category(line: Line) -> str:
    return "Usage" if line.kind == "usage" else "Credit" if line.reward else "Adjustment"


def _unit(line: Line, size: Decimal) -> str:
    """Such as "10000 Requests" or "GPU-Hours"."""
    name = "-".join(word[:1].upper() + word[1:] for word in line.unit_name.split("-"))
    return name if size == 1 else f"{size:f} {name}"


def _utc(time: str) -> str:
    return f"{instant_of(seconds_of(time)):%Y-%m-%dT%H:%M:%SZ}"
