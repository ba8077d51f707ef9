"""What is entered for a range of time: caps on power, paid events, and alerts of coincident peaks."""

import threading
from typing import Annotated

from fastapi import APIRouter, Path, Query, Response
from pydantic import Field

from upmrd.model.errors import TooOftenError
from upmrd.records.base import RequestRecord
from upmrd.records.demand_response import PaidEvent
from upmrd.records.entries import DEFAULT_ALERT_CHANCE, CapEventDetail, CapPreview, PeakAlert
from upmrd.service.api.access import OPERATOR_READS, OPERATOR_WRITES, Running
from upmrd.service.api.tenants import if_repeated

event_router = APIRouter(prefix="/api/v1/events", tags=["events"])
alert_router = APIRouter(prefix="/api/v1/peaks", tags=["peaks"])
paid_router = APIRouter(prefix="/api/v1/demand-response", tags=["demand response"])

# Previews that queued would hold the threads that scrapes need.
_previewing = threading.Lock()


class WhichEntries(RequestRecord):
    all: bool = Field(False, description="Include those that have ended or were cancelled.")


class NewEntry(RequestRecord):
    start: str = Field(description="An ISO time, on the utility's clock if it has no offset.")
    end: str


class NewEvent(NewEntry):
    cap_kw: float = Field(ge=0, strict=True)


class NewPaidEvent(NewEntry):
    tariff: str = Field("", description="With several contracts, the label of its `[[tariff]]` part.")


class NewAlert(NewEntry):
    chance: float = Field(DEFAULT_ALERT_CHANCE, strict=True, description="Of a coincident peak in the range.")


Which = Annotated[WhichEntries, Query()]
Number = Annotated[int, Path(alias="id")]


@event_router.get("", dependencies=OPERATOR_READS)
def events(runtime: Running, which: Which) -> list[CapEventDetail]:
    """Events that are running or to come, in order of their start."""
    return runtime.events().listed(past=which.all)


@event_router.post("/preview", dependencies=OPERATOR_WRITES)
def preview(runtime: Running, body: NewEvent) -> CapPreview:
    """Whether a cap can be met on the forecast load, and at what cost. It stores nothing."""
    cap = runtime.events().read_cap(body.start, body.end, body.cap_kw)
    if not _previewing.acquire(blocking=False):
        raise TooOftenError("another preview is being solved; try again once it has answered", 5)
    try:
        return runtime.preview_cap(cap)
    finally:
        _previewing.release()


@event_router.post("", status_code=201, responses=if_repeated(CapEventDetail), dependencies=OPERATOR_WRITES)
def enter(runtime: Running, body: NewEvent, response: Response) -> CapEventDetail:
    """Enter an event. If it touches the current slot, that is decided again at once."""
    event, is_new = runtime.events().add(body.start, body.end, body.cap_kw)
    runtime.wake()
    response.status_code = 201 if is_new else 200
    return event


@event_router.delete("/{id}", dependencies=OPERATOR_WRITES)
def cancel(runtime: Running, number: Number) -> CapEventDetail:
    """Cancel an event that has not ended. It stays on the record."""
    event = runtime.events().cancel(number)
    runtime.wake()
    return event


@alert_router.get("", dependencies=OPERATOR_READS)
def peak_alerts(runtime: Running, which: Which) -> list[PeakAlert]:
    """Alerts that are running or to come, in order of their start."""
    return runtime.peak_alerts().listed(past=which.all)


@alert_router.post("", status_code=201, responses=if_repeated(PeakAlert), dependencies=OPERATOR_WRITES)
def enter_alert(runtime: Running, body: NewAlert, response: Response) -> PeakAlert:
    """Enter an alert, in place of any for the same range. If it touches this slot, that is decided again."""
    alert, is_new = runtime.peak_alerts().add(body.start, body.end, body.chance)
    runtime.wake()
    response.status_code = 201 if is_new else 200
    return alert


@alert_router.delete("/{id}", dependencies=OPERATOR_WRITES)
def cancel_alert(runtime: Running, number: Number) -> PeakAlert:
    """Cancel an alert. It stays on the record."""
    alert = runtime.peak_alerts().cancel(number)
    runtime.wake()
    return alert


@paid_router.get("", dependencies=OPERATOR_READS)
def paid_events(runtime: Running, which: Which) -> list[PaidEvent]:
    """Paid events that are running or to come, in order of their start, each with its settlement."""
    return runtime.paid_events().listed(past=which.all)


@paid_router.post("", status_code=201, responses=if_repeated(PaidEvent), dependencies=OPERATOR_WRITES)
def enter_paid_event(runtime: Running, body: NewPaidEvent, response: Response) -> PaidEvent:
    """Enter a paid event. The current slot is decided again at once. One that is over is settled."""
    event, is_new = runtime.paid_events().add(body.start, body.end, body.tariff)
    runtime.wake()
    response.status_code = 201 if is_new else 200
    return event


@paid_router.delete("/{id}", dependencies=OPERATOR_WRITES)
def cancel_paid_event(runtime: Running, number: Number) -> PaidEvent:
    """Cancel a paid event, which then earns nothing. It stays on the record."""
    event = runtime.paid_events().cancel(number)
    runtime.wake()
    return event
