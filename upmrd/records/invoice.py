"""What `upmrd bill` makes of a meter file. Nothing is rounded."""

from pydantic import Field

from upmrd.model.bill import Bill, Line
from upmrd.model.tariff import Tariff
from upmrd.records.base import Record, Time
from upmrd.records.demand_response import SettledEvent


class BilledPeriod(Record):
    start: Time
    end: Time
    slots: int


class Invoice(Record):
    cycle: BilledPeriod
    energy_charge: float
    demand_charge: float
    coincident_charge: float = Field(
        description="The part of the demand charge that is invoiced the next year."
    )
    fixed_charge: float
    bill: float
    lines: list[Line]
    peaks_kw: dict[str, float]
    forecast_price_slots: int
    events: list[SettledEvent] = Field(description="The meter's power stands for the unmanaged site's too.")
    event_payment: float = Field(description="What demand response pays beside the bill, less penalties.")

    @classmethod
    def of(cls, tariff: Tariff, bill: Bill, events: list[SettledEvent]) -> "Invoice":
        slots = tariff.slots
        return cls(
            cycle=BilledPeriod(start=slots.label(0), end=slots.label(slots.count), slots=slots.count),
            energy_charge=bill.subtotal("energy"),
            demand_charge=bill.subtotal("demand"),
            coincident_charge=bill.coincident_charge,
            fixed_charge=bill.subtotal("fixed"),
            bill=bill.total,
            lines=list(bill.lines),
            peaks_kw=dict(bill.peaks_kw),
            forecast_price_slots=int(tariff.forecast_slots.sum()),
            events=events,
            event_payment=tariff.committed_payment + sum(one.payment for one in events),
        )
