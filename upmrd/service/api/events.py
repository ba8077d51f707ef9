"""Demand-response events: a cap on the site's power for a range of time."""

import threading
from typing import Annotated

from fastapi import APIRouter, Depends, Path, Query
from fastapi.responses import JSONResponse

from upmrd.contracts.events import add_event, cancel_event, list_events, read_cap
from upmrd.model.errors import TooOftenError
from upmrd.service.api.access import Running, operator_reads, operator_writes
from upmrd.service.api.models import operation as models

router = APIRouter(prefix="/api/v1/events", tags=["events"])

_READS, _WRITES = [Depends(operator_reads)], [Depends(operator_writes)]
# Previews that queued would hold the threads that scrapes need.
_previewing = threading.Lock()


@router.get("", response_model=list[models.EnteredEvent], dependencies=_READS)
def events(runtime: Running, which: Annotated[models.WhichEvents, Query()]) -> JSONResponse:
    """Events that are running or to come, in order of their start."""
    timezone = runtime.settings.cycle.timezone
    return JSONResponse(list_events(runtime.store(), timezone, runtime.now(), past=which.all))


@router.post("/preview", response_model=models.Preview, dependencies=_WRITES)
def preview(runtime: Running, body: models.NewEvent) -> JSONResponse:
    """Whether a cap can be met on the forecast load, and at what cost. It stores nothing."""
    cap = read_cap(body.start, body.end, body.cap_kw, runtime.settings.cycle.timezone, runtime.now())
    if not _previewing.acquire(blocking=False):
        raise TooOftenError("another preview is being solved; try again once it has answered", 5)
    try:
        return JSONResponse(runtime.preview_cap(cap))
    finally:
        _previewing.release()


@router.post(
    "",
    status_code=201,
    response_model=models.EnteredEvent,
    responses={200: {"model": models.EnteredEvent, "description": "It had already been entered."}},
    dependencies=_WRITES,
)
def enter(runtime: Running, body: models.NewEvent) -> JSONResponse:
    """Enter an event. If it touches the current slot, that is decided again at once."""
    timezone, now = runtime.settings.cycle.timezone, runtime.now()
    cap = read_cap(body.start, body.end, body.cap_kw, timezone, now)
    event, is_new = add_event(runtime.store(), cap, timezone, now)
    runtime.wake()
    return JSONResponse(event, 201 if is_new else 200)


@router.delete("/{id}", response_model=models.EnteredEvent, dependencies=_WRITES)
def cancel(runtime: Running, number: Annotated[int, Path(alias="id")]) -> JSONResponse:
    """Cancel an event that has not ended. It stays on the record."""
    event = cancel_event(runtime.store(), number, runtime.settings.cycle.timezone, runtime.now())
    runtime.wake()
    return JSONResponse(event)
