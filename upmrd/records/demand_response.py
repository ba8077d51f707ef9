"""Paid events: as entered, as settled, and as a backtest sums them up."""

from pydantic import Field

from upmrd.records.base import Record, Time
from upmrd.records.entries import Entered


class SettledEvent(Record):
    """Events that overlap or touch are settled as one. Its `baseline` is the contract's, not the books'."""

    contract: str
    start: Time
    end: Time
    complete: bool = Field(description="Whether all of it is booked. Until then the figures are so far.")
    baseline_days: list[str] = Field(description="The local dates whose mean is the baseline.")
    unadjusted_baseline_kw: float | None
    adjustment_ratio: float | None
    adjustment_kw: float | None
    baseline_kw: float | None
    power_kw: float | None = Field(description="The mean drawn in it.")
    peak_kw: float | None
    cut_kw: float
    firm_kw: float | None
    energy_payment: float
    monthly_payment: float = Field(description="Its share, which falls as more of the cycle's events begin.")
    penalty: float
    payment: float = Field(description="Those two less the penalty.")
    unmanaged_payment: float = Field(description="With no work ever held or paused, and no battery.")
    baseline_lost_kw: float = Field(description="How far running the site outside it lowered the baseline.")
    baseline_cost: float = Field(description="The payment that this lost.")
    estimated: bool
    remarks: list[str] = Field(description="Why it is estimated.")


class PaidEvent(Entered):
    tariff: str = Field(description="The label of its `[[tariff]]` part. Empty for the first contract.")
    source: str = Field(description="The label of the source that it came from. Empty if it was typed in.")
    settled: SettledEvent | None = Field(description="Null until one of its slots is booked.")


class RefusedEvent(Record):
    source: str
    id: str
    reason: str


class ContractResult(Record):
    """Of a backtest's events. A promise is the most that nine in ten of them would have kept."""

    contract: str
    events: int
    payment: float
    unmanaged_payment: float
    baseline_cost: float
    promise_kw: float | None = Field(description="A cut below the baseline. Null if there is none.")
    promise_firm_kw: float | None = Field(description="A firm level, by each event's highest slot.")


class PowerBefore(Record):
    """The site's power in the slots before the books begin, as sources may forget it."""

    start: int = 0
    slot_seconds: int = 3600
    kw: list[float | None] = Field([])
    is_metered: list[bool] = Field([])
