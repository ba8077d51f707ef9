"""The operator's view: the plan, the schedule, the decision and the books."""

from datetime import timedelta
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Path, Query
from fastapi.responses import JSONResponse

from upmrd.model.errors import InputError, NotFoundError
from upmrd.model.times import read_day, read_instant
from upmrd.service.api.access import Running, operator_reads
from upmrd.service.api.models import operation as models
from upmrd.service.status import schedule_rows, status_document

LONGEST_SCHEDULE = timedelta(days=400)
MAX_SCHEDULE_ROWS = 30_000

router = APIRouter(prefix="/api/v1", tags=["operation"], dependencies=[Depends(operator_reads)])


@router.get("/plan", response_model=models.Plan)
def plan(runtime: Running) -> JSONResponse:
    """The current cycle's plan, as plan.json."""
    if stored := runtime.store().cycles.plan_at(runtime.now().timestamp()):
        return JSONResponse(stored.document)
    raise HTTPException(503, "there is no plan for this cycle yet; /readyz says why", {"Retry-After": "10"})


@router.get("/schedule", response_model=list[models.ScheduleRow])
def schedule(runtime: Running, span: Annotated[models.Span, Query()]) -> JSONResponse:
    """A flat row for each slot that starts in the range: what happened, and then what is expected."""
    calendar, agreements, now = runtime.settings.cycle, runtime.agreements(), runtime.now()
    start = read_instant("from", span.start, calendar.timezone) if span.start else None
    stop = read_instant("to", span.stop, calendar.timezone) if span.stop else None
    if start is None:
        start = agreements.cycle_at(now if stop is None else min(now, stop - timedelta.resolution)).start
    if stop is None:
        stop = agreements.cycle_at(max(now, start)).end
    if stop <= start:
        raise InputError(
            "to: should be after `from`; it is excluded, so for one day give the next day's date"
        )
    longest = min(LONGEST_SCHEDULE, MAX_SCHEDULE_ROWS * timedelta(minutes=calendar.slot_minutes))
    if stop - start > longest:
        raise InputError(f"from, to: the range can be at most {longest.days} days; ask for it in parts")
    return JSONResponse(schedule_rows(runtime, start, stop))


@router.get("/decision", response_model=models.Decision)
def decision(runtime: Running) -> JSONResponse:
    """The current slot's ceiling, machine count and battery setpoint. A stale one is never served."""
    if document := runtime.decision(runtime.now()):
        return JSONResponse(document)
    raise HTTPException(503, "this slot has not been decided yet; try again shortly", {"Retry-After": "2"})


@router.get("/status", response_model=models.Status)
def status(runtime: Running) -> JSONResponse:
    """Health, the decision, the books, the next card and events: what the page shows."""
    return JSONResponse(status_document(runtime))


@router.get("/books", response_model=list[models.BooksSummary])
def earlier_books(runtime: Running, asked: Annotated[models.HowMany, Query()]) -> JSONResponse:
    """The books of cycles that have ended, newest first, without their tenants."""
    return JSONResponse(runtime.store().cycles.books_before(runtime.now().timestamp(), asked.limit))


@router.get("/books/{at}", response_model=models.Books)
def books(
    runtime: Running, at: Annotated[str, Path(description="A local date in the cycle.")]
) -> JSONResponse:
    """One cycle's books, with its tenants."""
    noon = read_day("at", at, runtime.settings.cycle.timezone)
    if document := runtime.store().cycles.books_at(noon.timestamp()):
        return JSONResponse(document)
    raise NotFoundError("at: nothing is booked in that date's cycle; /api/v1/books lists earlier cycles")
