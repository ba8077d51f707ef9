"""A cycle as it really went, beside the baseline."""

from collections.abc import Mapping
from typing import Literal

from pydantic import Field

from upmrd.model.bill import Line
from upmrd.model.expected import ExpectedSaving
from upmrd.model.plan import Totals
from upmrd.model.site import DEFAULT_POOL
from upmrd.records.base import Record, Time
from upmrd.records.cards import Cycle, Offer, TenantTerms
from upmrd.records.demand_response import SettledEvent

Estimate = Literal[
    "load", "served", "held", "power", "battery", "price", "carried", "coincident", "unheld", "events"
]
"""`carried` stands for slots that were booked in format 1, which kept no readings.

`coincident` stands for a provisional charge on the grid's peaks, and `unheld` for when held jobs would
have run. With `events`, each paid event says why.
"""


class BookedTenant(TenantTerms):
    """The terms are those of the last booked slot. The rest is for the whole cycle."""

    reward: float
    usage_charge: float | None = Field(None, description="Null in books that an earlier release closed.")
    late_requests: float
    dropped_requests: float = 0.0
    backlog_requests: float


class BookedOffer(Offer):
    tenants: dict[str, BookedTenant]
    pools: Mapping[str, "BookedOffer"] = Field({})


class PoolWork(Record):
    unit_name: str
    late_requests: float
    dropped_requests: float
    backlog_requests: float


class PoolTotals(PoolWork):
    requests: float
    usage_charge: float
    reward: float


class BooksSummary(Record):
    """A cycle's books without its tenants. Outside `pools`, counts of work add up every pool's."""

    cycle: Cycle
    billing_month: str
    offer: Offer
    totals: Totals
    baseline: Totals
    saving: float
    planned_saving: float | None
    expected_saving: ExpectedSaving | None = Field(None, description="The plan's, for the whole cycle.")
    late_requests: float
    dropped_requests: float = Field(0.0, description="Work that arrived, is not waiting, and never ran.")
    backlog_requests: float
    battery_level_kwh: float
    booked_until: Time
    slots: int
    fallback_slots: int
    estimated: bool = Field(description="Whether anything that the saving rests on was not measured.")
    estimates: list[Estimate] = Field([], description="What was not, in one slot or more.")
    following: bool | None = Field(
        None, description="Whether the site followed decisions on the last day that could show it, if any."
    )
    unfollowed_slots: int = Field(
        0, description="Slots in which the meter belies the decisions. They save nothing."
    )
    closed: bool
    shadow: bool = Field(False, description="Whether these are only the figures that there would have been.")
    peaks_kw: dict[str, float] = Field(description="By demand charge.")
    baseline_peaks_kw: dict[str, float]
    coincident: list[Line] = Field([], description="The line of each coincident charge that is in season.")
    baseline_coincident: list[Line] = Field([], description="The same for the baseline.")
    events: list[SettledEvent] = Field([], description="The paid events that have begun in the cycle.")
    committed_payment: float = Field(0.0, description="The part of `event_payment` that needs no event.")
    forecast_error: dict[str, float] = Field(
        description="Of `load` and `price`: absolute error over actual value, fading over a day."
    )
    carbon_forecast_slots: int = Field(0, description="Slots whose carbon intensity has no reading.")
    pools: dict[str, PoolTotals] = Field({}, description="Empty if there is only the default pool.")

    @property
    def highest_kw(self) -> tuple[float, float]:
        """The site's and the baseline's, with any peak from before upmrd began."""
        own_kw = max([self.totals.peak_kw, *self.peaks_kw.values()])
        return own_kw, max([self.baseline.peak_kw, *self.baseline_peaks_kw.values()])

    @property
    def by_pool(self) -> dict[str, PoolWork]:
        whole = {name: getattr(self, name) for name in PoolWork.model_fields if name != "unit_name"}
        return {**self.pools} or {DEFAULT_POOL: PoolWork(unit_name=self.offer.unit_name, **whole)}


class Books(BooksSummary):
    offer: BookedOffer

    def restated(
        self, totals: Totals, baseline: Totals, part: Estimate, is_estimated: bool, **more: object
    ) -> "Books":
        """Once one part has been worked out again."""
        estimates = [one for one in self.estimates if one != part] + [part] * is_estimated
        money = {"totals": totals, "baseline": baseline, "saving": baseline.cost - totals.cost}
        return self.model_copy(update=money | {"estimates": estimates, "estimated": bool(estimates)} | more)
