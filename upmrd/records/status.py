"""How the daemon is doing."""

from pydantic import Field

from upmrd.plugin_host.sources import SourceHealth
from upmrd.records.base import Record, Time
from upmrd.records.books import Books, BooksSummary
from upmrd.records.cards import PublishedCard
from upmrd.records.decision import Decision, Pause
from upmrd.records.demand_response import PaidEvent, RefusedEvent
from upmrd.records.entries import CapEventDetail, PeakAlert
from upmrd.records.jobs import Reach
from upmrd.records.peaks import LikelyPeak, PeakOutlook


class Alive(Record):
    alive: bool


class Readiness(Record):
    ready: bool
    problems: list[str] | None = Field(
        None,
        exclude_if=lambda problems: problems is None,
        description="Left out for a caller who may not read the operator's figures.",
    )


class Figures(Record):
    """The cycle so far. The page and the metrics show these, and work none of them out again."""

    saving: float | None = None
    reward: float | None = None
    bill: float | None = None
    peak_kw: float | None = Field(
        None, description="With any from before upmrd began, and unbooked readings."
    )
    peaks_kw: dict[str, float] = Field({}, description="The same for each demand charge.")
    cap_missed_kw: float = Field(0.0, description="The largest miss that was found in the last day.")
    cap_at_risk_kw: float = Field(0.0, description="The most by which the forecast passes a cap.")


class Status(Record):
    now: Time
    currency: str
    unit_name: str = "requests"
    unit_names: dict[str, str] = Field({}, description="Each pool's.")
    shadow: bool = Field(False, description="Whether every figure is only what would have happened.")
    ready: bool
    problems: list[str]
    warnings: list[str]
    sources: dict[str, SourceHealth]
    decision: Decision | None
    books: Books | None
    earlier: list[BooksSummary]
    next_card: PublishedCard | None
    events: list[CapEventDetail] = Field(
        description="Those to come, those of the last week, and any lately missed."
    )
    peaks_ahead: list[PeakOutlook] = Field([], description="For each demand window in the next six hours.")
    likely_peaks: list[LikelyPeak] = Field(
        [], description="The grid's, for each coincident charge in season."
    )
    peak_alerts: list[PeakAlert] = Field([], description="Those running or to come.")
    paid_events: list[PaidEvent] = Field([], description="Those to come, and those of the last 92 days.")
    refused_events: list[RefusedEvent] = Field([], description="Those that a source still lists.")
    held_jobs: int | None = Field(None, description="Null without a scheduler.")
    paused_jobs: int | None = None
    pausable: Reach | None = None
    figures: Figures = Field(default_factory=Figures)
    pause: Pause | None = None
    declared_hours: dict[str, dict[str, float]] = Field({}, description="By pool and tenant, as they stand.")

    @property
    def is_paused(self) -> bool:
        return bool(self.pause and self.pause.paused)
