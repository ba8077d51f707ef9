"""Demand-response events: a cap on the site's power for a range of time."""

import threading
from typing import Annotated

from fastapi import APIRouter, Depends, Path, Query, Response
from pydantic import Field

from upmrd.model.errors import TooOftenError
from upmrd.records.base import RequestRecord
from upmrd.records.entries import CapEventDetail, CapPreview
from upmrd.service.api.access import Running, operator_reads, operator_writes

router = APIRouter(prefix="/api/v1/events", tags=["events"])

_READS, _WRITES = [Depends(operator_reads)], [Depends(operator_writes)]
# Previews that queued would hold the threads that scrapes need.
_previewing = threading.Lock()


class WhichEvents(RequestRecord):
    all: bool = Field(False, description="Include those that have ended or were cancelled.")


class NewEvent(RequestRecord):
    start: str = Field(description="An ISO time, on the utility's clock if it has no offset.")
    end: str
    cap_kw: float = Field(ge=0, strict=True)


@router.get("", dependencies=_READS)
def events(runtime: Running, which: Annotated[WhichEvents, Query()]) -> list[CapEventDetail]:
    """Events that are running or to come, in order of their start."""
    return runtime.events().listed(past=which.all)


@router.post("/preview", dependencies=_WRITES)
def preview(runtime: Running, body: NewEvent) -> CapPreview:
    """Whether a cap can be met on the forecast load, and at what cost. It stores nothing."""
    cap = runtime.events().read_cap(body.start, body.end, body.cap_kw)
    if not _previewing.acquire(blocking=False):
        raise TooOftenError("another preview is being solved; try again once it has answered", 5)
    try:
        return runtime.preview_cap(cap)
    finally:
        _previewing.release()


@router.post(
    "",
    status_code=201,
    responses={200: {"model": CapEventDetail, "description": "It had already been entered."}},
    dependencies=_WRITES,
)
def enter(runtime: Running, body: NewEvent, response: Response) -> CapEventDetail:
    """Enter an event. If it touches the current slot, that is decided again at once."""
    event, is_new = runtime.events().add(body.start, body.end, body.cap_kw)
    runtime.wake()
    response.status_code = 201 if is_new else 200
    return event


@router.delete("/{id}", dependencies=_WRITES)
def cancel(runtime: Running, number: Annotated[int, Path(alias="id")]) -> CapEventDetail:
    """Cancel an event that has not ended. It stays on the record."""
    event = runtime.events().cancel(number)
    runtime.wake()
    return event
