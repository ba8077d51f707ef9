"""A cycle as it really went, beside doing nothing."""

from pydantic import Field

from upmrd.model.plan import Totals
from upmrd.records.base import Record, Time
from upmrd.records.cards import Cycle, Offer, TenantTerms


class BookedTenant(TenantTerms):
    """The terms are those of the last booked slot. The rest is for the whole cycle."""

    reward: float
    late_requests: float
    backlog_requests: float


class BookedOffer(Offer):
    tenants: dict[str, BookedTenant]


class BooksSummary(Record):
    """A cycle's books without its tenants."""

    cycle: Cycle
    billing_month: str
    offer: Offer
    totals: Totals
    baseline: Totals
    saving: float
    planned_saving: float | None
    late_requests: float
    backlog_requests: float
    battery_level_kwh: float
    booked_until: Time
    slots: int
    fallback_slots: int
    estimated: bool = Field(description="Whether some slot's power was modelled rather than metered.")
    closed: bool
    peaks_kw: dict[str, float] = Field(description="By demand charge.")
    baseline_peaks_kw: dict[str, float]
    forecast_error: dict[str, float] = Field(
        description="Of `load` and `price`: absolute error over actual value, fading over a day."
    )


class Books(BooksSummary):
    offer: BookedOffer
