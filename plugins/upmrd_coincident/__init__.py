"""A charge on the site's demand in the grid's own peaks, such as ERCOT's 4CP, PJM's 5CP and GB's Triads."""

from datetime import date, datetime, timedelta
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, field_validator, model_validator

from upmrd.plugin import (
    Charge,
    CoincidentCharge,
    ConfigPath,
    Context,
    GridLoad,
    InputError,
    Slots,
    TariffSource,
    hookimpl,
)
from upmrd.plugin.tables import TableOptions, TimeTable, read_series
from upmrd.plugin.terms import Holidays, Weekdays, holiday_dates

# Three earlier years show what a season is like, and a season can last a year on either side of a cycle.
_BEFORE, _AFTER = timedelta(days=3 * 366 + 60), timedelta(days=366)
_SPIKE_FACTOR = 1.25
_WEEK = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


class Coincident(TableOptions, TariffSource):
    """A yearly price on the site's mean demand in the coincident peaks."""

    name = "coincident"

    per_kw_year: float = Field(ge=0, le=1e9, description="The yearly price of each kW of the peaks' mean.")
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = Field(
        min_length=1, max_length=12, description="The season's months, starting with its first."
    )
    peaks: Literal["each_month"] | int = Field(description="`each_month`, or how many days a season bills.")
    weekdays: Weekdays = Field(_WEEK, min_length=1, description="The days on which a peak counts.")
    holidays: Holidays = Field((), description="Dates and calendars on which no peak counts.")
    clear_days: int = Field(0, ge=0, le=365, description="The fewest whole days between two peaks.")
    path: ConfigPath | None = Field(None, description="A table of the grid's load.")  # type: ignore[assignment]
    column: str | None = Field(None, min_length=1, description="The column of actual load.")
    forecast_column: str | None = Field(None, min_length=1, description="The column of day-ahead load.")
    interval_minutes: int | None = Field(None, ge=5, le=60, description="How long a peak lasts.")
    known_peaks: tuple[datetime, ...] = Field(
        (), max_length=1000, description="The starts of announced peaks."
    )
    peak_hours: tuple[int, int] = Field(
        (14, 19), description="The local hours of a peak, if load is unknown."
    )

    @field_validator("peaks", mode="before")
    @classmethod
    def _one_of_two_rules(cls, given: object) -> object:
        if given != "each_month" and not (str(given).isascii() and str(given).isdigit()):
            raise ValueError('should be "each_month", or a number of days such as 5')
        return given

    @field_validator("known_peaks", mode="before")
    @classmethod
    def _with_their_times(cls, given: object) -> object:
        for one in given if isinstance(given, list | tuple) else ():
            if not isinstance(one, date | str) or ":" not in str(one):
                raise ValueError("should be the start of each peak, such as 2018-06-27T16:45:00")
        return given

    @model_validator(mode="after")
    def _columns_of_a_table(self) -> Self:
        if self.path is None and (self.column or self.forecast_column):
            raise ValueError("a column is named but no table; add path")
        if self.forecast_column and self.column in (None, self.forecast_column):
            raise ValueError("forecast_column needs `column` to name another, that of the actual load")
        return self

    def charges(self, slots: Slots, context: Context) -> list[Charge]:
        columns = [name for name in (self.column, self.forecast_column) if name]
        table = read_series(self, columns, context, defer_faults=True) if self.path else None
        step_minutes = self._step_minutes(table) if table else 60
        if table:
            context.files.append(table.describe("the file's unit", "mean"))
        minutes = self.interval_minutes or max(step_minutes, 15)
        if table and minutes < step_minutes and not self.known_peaks:
            context.warn(
                f"{self.path}: its rows are {step_minutes} minutes apart, so the site's mean over that time "
                f"stands in for a {minutes}-minute peak; use a finer table, or set known_peaks"
            )
        if self.peaks == 5 and "weekdays" not in self.model_fields_set:
            context.warn(
                "coincident: peaks = 5 counts every day, but PJM counts only weekdays that are not holidays; "
                'set weekdays, and holidays = "NERC"'
            )
        in_season = table and np.isin(slots.local.month, self.months).any()
        grid = self._grid(table, slots, max(minutes, step_minutes), context) if table and in_season else None
        zone = ZoneInfo(slots.timezone)
        known = tuple(one if one.tzinfo else one.replace(tzinfo=zone) for one in self.known_peaks)
        years = {*range((slots.start - _BEFORE).year, (slots.end + _AFTER).year + 1)}
        holidays = holiday_dates(self.holidays, years | {one.year for one in known})
        return [
            CoincidentCharge(
                "peaks",
                self.per_kw_year,
                self.months,
                self.peaks,
                grid,
                known,
                minutes,
                self.peak_hours,
                tuple(map(_WEEK.index, self.weekdays)),
                tuple(map(str, holidays)),
                self.clear_days,
            )
        ]

    def _step_minutes(self, table: TimeTable) -> int:
        minutes = max(table.step // timedelta(minutes=1), 1)
        if 60 % minutes:
            raise InputError(
                f"{self.path}: its rows are {minutes:,} minutes apart, which cannot show when the grid "
                "peaked; give its load for each hour, half hour or quarter"
            )
        if minutes < 15 and self.interval_minutes is None:
            raise InputError(
                f"{self.path}: its rows are {minutes} minutes apart, and peaks are billed over longer; set "
                "interval_minutes (15 in ERCOT, 60 in PJM)"
            )
        return minutes

    def _grid(self, table: TimeTable, cycle: Slots, minutes: int, context: Context) -> GridLoad:
        lined_up = Slots(cycle.start, 0, minutes, cycle.timezone)
        first = lined_up.index(min(max(table.frame.index[0], cycle.start - _BEFORE), cycle.start))
        stop = lined_up.index(max(min(table.frame.index[-1] + table.step, cycle.end + _AFTER), cycle.end))
        slots = lined_up.span(first, stop)
        load = table.on_slots(slots, "mean", context).to_numpy()
        actual = load[:, 0]
        spikes = np.pad(actual[1:-1] > _SPIKE_FACTOR * np.maximum(actual[:-2], actual[2:]), 1)
        if (spikes := spikes & np.isin(slots.local.month, self.months)).any():
            context.warn(
                f"{self.path}: the load leaps and falls back at {slots.describe(spikes)}, which may "
                "be taken for a peak; if that is an error, blank it"
            )
        return GridLoad(slots, actual, load[:, 1] if self.forecast_column else None)


@hookimpl
def upmrd_tariff_sources() -> list[type[TariffSource]]:
    return [Coincident]
