"""What is entered for a range of time: power caps, which are called events, and peak alerts."""

from typing import Literal

from pydantic import Field

from upmrd.records.base import Record, Time
from upmrd.records.jobs import Reach

EntryState = Literal["coming", "running", "ended", "cancelled"]
DEFAULT_ALERT_CHANCE = 0.5


class Entered(Record):
    id: int
    start: Time
    end: Time
    state: EntryState
    entered_at: Time
    cancelled_at: Time | None


class CapEventDetail(Entered):
    cap_kw: float
    met: bool | None = Field(description="Whether power stayed within the cap. Null until that is known.")
    missed_by_kw: float | None = Field(description="How far the worst slot was over. Null while `met` is.")
    peak_kw: float | None = Field(description="The highest power of its booked slots.")
    estimated: bool = Field(description="Whether the power of any of those was modelled rather than metered.")
    source: str = Field(
        "", description="The label of the source that it came from. Empty if it was typed in."
    )
    forecast_kw: float | None = Field(
        None, description="The highest power forecast for the rest of it, less what jobs could cut."
    )
    at_risk: bool = Field(False, description="Whether that is above the cap.")


class CapPreview(Record):
    can_be_met: bool
    extra_cost: float = Field(description="Of the cap, or of `lowest_cap_kw` where the cap cannot be met.")
    lowest_cap_kw: float | None
    power_without_event_kw: float
    currency: str
    basis: str
    pausable: Reach | None = Field(None, description="What pausing jobs could cut now. Null without jobs.")


class PeakAlert(Entered):
    chance: float = Field(description="That one of the grid's billed peaks falls in the range.")
