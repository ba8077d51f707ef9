"""A cycle's events as prices: those that have been called, and those that an offer should allow for."""

import math
from collections.abc import Iterator, Sequence
from datetime import timedelta

from upmrd.model.demand_response import DemandResponse, PricedEvent, months_in
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.store.entries import CalledEvent
from upmrd.tariffs.demand_response.called import Span, is_business_day, local, spans_of


def priced_events(
    contracts: Sequence[DemandResponse], events: Sequence[CalledEvent], cycle: Slots, now: float, place: float
) -> tuple[PricedEvent, ...]:
    """Those that touch the cycle. The likely ones come after `now`, on days that `place`, 0 to 1, chooses."""
    found = (_priced(one, spans_of(one, contracts, events), cycle, now, place) for one in contracts)
    return tuple(event for some in found for event in some)


def _priced(
    contract: DemandResponse, spans: list[Span], cycle: Slots, now: float, place: float
) -> Iterator[PricedEvent]:
    called = [one for one in spans if one.stop > unix(cycle.start) and one.start < unix(cycle.end)]
    likely, expected = _likely(contract, called, cycle, now, place)
    for span in (*called, *likely):
        is_likely = span not in called
        chance = expected / len(likely) if is_likely else 1.0
        # The monthly part is on the mean cut, so each event's share falls as more are called.
        count = max(len(called) + expected, 1.0)
        monthly = contract.per_mean_cut_kw(cycle) / count / ((span.stop - span.start) / 3600)
        yield PricedEvent(
            contract.name,
            span.start,
            span.stop,
            chance * (contract.per_kwh + monthly),
            contract.firm_kw,
            chance * contract.penalty_per_kwh,
            contract.baseline.adjustment_window(span.start) if contract.baseline else None,
            is_likely,
        )


def _likely(
    contract: DemandResponse, called: list[Span], cycle: Slots, now: float, place: float
) -> tuple[list[Span], float]:
    """Spread evenly over the business days that are left, and how many are expected beyond those called."""
    first, (from_hour, to_hour) = local(unix(cycle.start), cycle.timezone), contract.event_hours
    spans, season_days = [], 0
    for day in (first.replace(hour=0, minute=0) + timedelta(number) for number in range(cycle.days)):
        span = Span(*(unix(day + timedelta(hours=hour)) for hour in (from_hour, to_hour)))
        if day.month in contract.months and span.start > now:
            season_days += 1
            is_free = not any(one.start < span.stop and span.start < one.stop for one in called)
            spans += [span] * (is_free and is_business_day(day.date(), contract))
    coming = sum(one.start > now for one in called)
    month_days = cycle.days / months_in(cycle)
    expected = min(max(contract.events_per_month * season_days / month_days - coming, 0.0), len(spans))
    count = math.ceil(expected - 1e-9)
    return [spans[int((number + place) * len(spans) / count)] for number in range(count)], expected
