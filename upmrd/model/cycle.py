"""The billing calendar: which slots make up each cycle."""

from calendar import monthrange
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from upmrd.model.errors import InputError
from upmrd.model.options import Options, ZoneName
from upmrd.model.slots import Slots

Boundary = Literal["carry", "close", "free"]


class Calendar(Options):
    """The `[cycle]` table."""

    timezone: ZoneName = Field("UTC", description="The utility's time zone. Cycles start at local midnight.")
    start_day: int | None = Field(
        None,
        ge=1,
        le=31,
        description="The day when monthly cycles start (1 if unset). A month without that day uses its last.",
    )
    days: int | None = Field(
        None, ge=1, le=92, description="The length of fixed cycles, instead of monthly ones."
    )
    anchor: date | None = Field(None, description="With `days`, the date when any one cycle starts.")
    slot_minutes: Literal[5, 15, 30, 60] = Field(60, description="The length of a slot.")
    boundary: Boundary = Field("carry", description="What happens to the backlog at a cycle's end.")
    currency: str = Field(
        "USD", pattern=r"^[A-Z]{3}$", description="The ISO currency code of prices and results."
    )

    @model_validator(mode="after")
    def _one_kind_of_cycle(self) -> Self:
        if self.start_day is not None and (self.days is not None or self.anchor is not None):
            raise ValueError("give either start_day, or days with anchor, not both")
        if (self.days is None) != (self.anchor is None):
            raise ValueError("days and anchor go together; give both")
        return self

    def cycle_at(self, instant: datetime) -> Slots:
        """The cycle that holds an instant."""
        return self.cycle_on(instant.astimezone(ZoneInfo(self.timezone)).date())

    def cycle_on(self, day: date) -> Slots:
        """The cycle that holds a local date."""
        if not 1971 <= day.year <= 2200:
            raise InputError(f"{day} is out of range; use a date from 1971 to 2200")
        start, end = (self._midnight(bound) for bound in self._bounds(day))
        count, rest = divmod(end - start, timedelta(minutes=self.slot_minutes))
        if rest:
            raise InputError(
                f"cycle.slot_minutes: the clock change in {self.timezone} leaves the cycle of {day} "
                "with part of a slot; use 30 or less"
            )
        return Slots(start, count, self.slot_minutes, self.timezone)

    def before(self, cycle: Slots) -> Slots:
        return self.cycle_at(cycle.at(-1))

    def after(self, cycle: Slots) -> Slots:
        return self.cycle_at(cycle.end)

    def _bounds(self, day: date) -> tuple[date, date]:
        if self.days is not None and self.anchor is not None:
            first = day - timedelta(days=(day - self.anchor).days % self.days)
            return first, first + timedelta(days=self.days)
        month = day.year * 12 + day.month - 1
        if day < self._start_in(month):
            month -= 1
        return self._start_in(month), self._start_in(month + 1)

    def _start_in(self, months_since_year_zero: int) -> date:
        year, month = divmod(months_since_year_zero, 12)
        return date(year, month + 1, min(self.start_day or 1, monthrange(year, month + 1)[1]))

    def _midnight(self, day: date) -> datetime:
        # Where a clock change skips or repeats midnight, fold 0 gives the day's first instant.
        return datetime.combine(day, time(), ZoneInfo(self.timezone)).astimezone(UTC)
