"""A demand-response contract, and a file of its events."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from upmrd.plugin import (
    Charge,
    ConfigPath,
    Context,
    DemandResponse,
    EventBaseline,
    GridEvent,
    InputError,
    Signal,
    SignalBounds,
    SignalSource,
    Slots,
    TariffSource,
    ZoneName,
    hookimpl,
)
from upmrd.plugin.tables import DateOrder, read_if_changed, read_records
from upmrd.plugin.terms import Holidays, holiday_slots

_COLUMNS = ("announced", "start", "end")
_LONGEST = timedelta(days=7)
_MOST_EVENTS = 10_000
_OF_A_BASELINE = ("weekend_baseline", "lookback_days", "adjustment", "adjustment_hours", "adjustment_limit")


def _days(rule: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,2})_of_([0-9]{1,2})", rule)
    if not found or not 0 < int(found[1]) <= int(found[2]):
        raise ValueError('should be the highest X of the last Y days, such as "10_of_10" or "4_of_5"')
    return int(found[1]), int(found[2])


Rule = Annotated[str, AfterValidator(lambda rule: "{}_of_{}".format(*_days(rule)))]
Price = Annotated[float, Field(ge=0, le=1e9)]
Power = Annotated[float, Field(ge=0, le=1e12)]


class Contract(TariffSource, SignalSource):
    """Payments for cutting power in demand-response events, or a penalty above a firm level."""

    name = "demand_response"

    path: ConfigPath | None = Field(None, description="A table of events: `announced`, `start` and `end`.")
    timezone: ZoneName | None = Field(None, description="The zone of times for which the file gives none.")
    date_order: DateOrder | None = Field(None, description="How to read a date such as 01/02/2024.")
    baseline: Rule | None = Field(None, description="The highest X of the last Y business days: `X_of_Y`.")
    weekend_baseline: Rule | None = Field(None, description="The same for an event on any other day.")
    lookback_days: int = Field(45, ge=1, le=90, description="How far back those days are looked for.")
    adjustment: Literal["ratio", "difference", "none"] | None = Field(
        None, description="How the event's own day moves the baseline."
    )
    adjustment_hours: tuple[float, float] = Field(
        (4, 1), description="The hours before an event, from and to, that adjust its baseline."
    )
    adjustment_limit: float = Field(0.2, ge=0, le=10, description="The most it moves, as a share.")
    holidays: Holidays = Field((), description="Weekdays that are not business days.")
    per_kwh: Price = Field(0, description="The payment for each kWh of an event's cut.")
    per_kw_month: Price = Field(0, description="For each kW of a cycle's mean cut, or of `committed_kw`.")
    committed_kw: Power | None = Field(None, description="What that is paid on, with or without events.")
    firm_kw: Power | None = Field(None, description="The firm level.")
    penalty_per_kwh: Price = Field(0, description="For each kWh above it in an event.")
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = Field(
        tuple(range(1, 13)), min_length=1, max_length=12, description="The season."
    )
    events_per_month: float = Field(2, ge=0, le=31, description="How many the offer allows for in it.")
    event_hours: tuple[int, int] = Field((14, 18), description="When those are expected, on business days.")

    @model_validator(mode="after")
    def _whole(self) -> Self:
        on_a_cut = self.per_kwh or (self.per_kw_month and self.committed_kw is None)
        of_a_baseline = [key for key in _OF_A_BASELINE if key in self.model_fields_set]
        if not (on_a_cut or self.penalty_per_kwh):
            raise ValueError("an event would change nothing; add per_kwh, per_kw_month or penalty_per_kwh")
        if (self.firm_kw is None) == bool(self.penalty_per_kwh):
            raise ValueError("firm_kw and penalty_per_kwh go together; add the other")
        if self.baseline is None and (on_a_cut or of_a_baseline):
            fix = ", or committed_kw" * (not self.per_kwh and not of_a_baseline)
            raise ValueError(f'a cut is measured from a baseline; add baseline = "10_of_10" or the like{fix}')
        if self.baseline not in (None, "10_of_10") and self.adjustment is None:
            raise ValueError('contracts differ here; add adjustment = "ratio", "difference" or "none"')
        if not 24 >= self.adjustment_hours[0] > self.adjustment_hours[1] >= 0:
            raise ValueError("adjustment_hours should count down to the start, such as [4, 1]")
        if not 0 <= self.event_hours[0] < self.event_hours[1] <= 24:
            raise ValueError("event_hours should be two hours of one day in order, such as [14, 18]")
        return self

    def charges(self, slots: Slots, context: Context) -> list[Charge]:
        if self.per_kw_month and not 28 <= slots.days <= 31:
            context.warn(
                f"a cycle lasts {slots.days} days, so each earns that share of per_kw_month by itself; your "
                "statements will differ unless cycles are months"
            )
        hours = Slots(slots.start - timedelta(self.lookback_days + 1), 0, 60, slots.timezone)
        hours = hours.span(0, hours.index(slots.end))
        holidays = hours.local[holiday_slots(self.holidays, hours)].strftime("%Y-%m-%d").unique()
        return [
            DemandResponse(
                "events",
                self._baseline(),
                self.per_kwh,
                self.per_kw_month,
                self.committed_kw,
                self.firm_kw,
                self.penalty_per_kwh,
                self.months,
                self.events_per_month,
                self.event_hours,
                tuple(holidays),
            )
        ]

    def _baseline(self) -> EventBaseline | None:
        if self.baseline is None:
            return None
        weekend = self.weekend_baseline or ("4_of_4" if self.baseline == "10_of_10" else self.baseline)
        adjustment = self.adjustment or "ratio", self.adjustment_hours, self.adjustment_limit
        return EventBaseline(_days(self.baseline), _days(weekend), self.lookback_days, *adjustment)

    def has_events(self) -> bool:
        return self.path is not None

    def events(self, bounds: SignalBounds, context: Context) -> Sequence[GridEvent]:
        assert self.path
        return read_if_changed(_read, self, self.path, context)


def _read(options: Contract, context: Context) -> tuple[GridEvent, ...]:
    assert options.path
    path, events = options.path, []
    table = read_records(
        path, _COLUMNS, context, times=_COLUMNS, timezone=options.timezone, date_order=options.date_order
    )
    if len(table) > _MOST_EVENTS:
        raise InputError(f"{path}: has {len(table):,} events; the limit is {_MOST_EVENTS:,}")
    for row, *times in table[list(_COLUMNS)].itertuples():
        announced, start, end = (datetime.fromtimestamp(one, UTC) for one in times)
        if not start < end <= start + _LONGEST:
            raise InputError(f"{path} row {row}: end should be after start, by at most {_LONGEST.days} days")
        # Rows have no names. With one id for all, a corrected row replaces the event that it overlaps.
        events.append(GridEvent("file", (Signal(start, end),), announced))
    return tuple(events)


@hookimpl
def upmrd_tariff_sources() -> list[type[TariffSource]]:
    return [Contract]
