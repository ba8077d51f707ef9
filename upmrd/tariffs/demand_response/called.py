"""Which events each contract has."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from zoneinfo import ZoneInfo

from upmrd.model.demand_response import DemandResponse
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.store.entries import CalledEvent


@dataclass(frozen=True)
class Span:
    start: int
    stop: int


def contract_of(event: CalledEvent, contracts: Sequence[DemandResponse]) -> DemandResponse | None:
    """One that names no tariff part is the first contract's."""
    return next((one for one in contracts if event.tariff in ("", one.tariff)), None)


def spans_of(
    contract: DemandResponse, contracts: Sequence[DemandResponse], events: Iterable[CalledEvent]
) -> list[Span]:
    """Events that overlap or touch are one, so that no hour is paid twice."""
    spans: list[Span] = []
    own = (one for one in events if contract_of(one, contracts) == contract)
    for event in sorted(own, key=lambda one: one.start):
        if spans and event.start <= spans[-1].stop:
            spans[-1] = Span(spans[-1].start, max(spans[-1].stop, event.stop))
        else:
            spans.append(Span(event.start, event.stop))
    return spans


def spans_in(
    cycle: Slots, contract: DemandResponse, contracts: Sequence[DemandResponse], events: Iterable[CalledEvent]
) -> list[Span]:
    """An event is settled in the cycle in which it starts."""
    return [
        one
        for one in spans_of(contract, contracts, events)
        if unix(cycle.start) <= one.start < unix(cycle.end)
    ]


def is_business_day(day: date, contract: DemandResponse) -> bool:
    return day.weekday() < 5 and day.isoformat() not in contract.holidays


def local(seconds: float, timezone: str) -> datetime:
    """Adding days to it keeps the time on the clock."""
    return datetime.fromtimestamp(seconds, ZoneInfo(timezone))
