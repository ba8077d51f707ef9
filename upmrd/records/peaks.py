"""Peaks that are near: the site's own in a demand window, and the grid's."""

from pydantic import Field

from upmrd.records.base import Record, Time

OUTLOOK_HOURS = 6
# Running at the peak is what upmrd aims for, so only going clearly beyond it is news.
_MARGIN = 1.02
# A peak costs so much that it is worth hearing of long before it is likelier than not.
LIKELY_CHANCE = 0.1


class PeakOutlook(Record):
    charge: str
    all_hours: bool = Field(description="Whether the window is the whole cycle, so its peak is the site's.")
    at: Time = Field(description="The slot of the highest forecast power.")
    power_kw: float
    allowed_kw: float = Field(description="The highest of the peak so far, the plan's peak and the floor.")

    @property
    def is_new(self) -> bool:
        return self.power_kw > _MARGIN * self.allowed_kw


class LikelyPeak(Record):
    """A forecast for today or tomorrow."""

    charge: str
    start: Time
    end: Time
    chance: float = Field(description="That the rest of that day holds one of the grid's billed peaks.")
    cost_per_kw: float = Field(description="Of the site's demand in the peak, if it comes.")

    @property
    def is_likely(self) -> bool:
        return self.chance >= LIKELY_CHANCE


class UnbookedPeak(Record):
    """What the books do not hold yet: the meter's later readings, and any peak from before upmrd began."""

    cycle_start: int
    peak_kw: float
    peaks_kw: dict[str, float]
