"""A demand window's peak, beside what the next hours are forecast to draw in it."""

from pydantic import Field

from upmrd.records.base import Record, Time

OUTLOOK_HOURS = 6
# Running at the peak is what upmrd aims for, so only going clearly beyond it is news.
_MARGIN = 1.02


class PeakOutlook(Record):
    charge: str
    all_hours: bool = Field(description="Whether the window is the whole cycle, so its peak is the site's.")
    at: Time = Field(description="The slot of the highest forecast power.")
    power_kw: float
    allowed_kw: float = Field(description="The highest of the peak so far, the plan's peak and the floor.")

    @property
    def is_new(self) -> bool:
        return self.power_kw > _MARGIN * self.allowed_kw
