"""The operator's view: the plan, the schedule, the decision and the books."""

from datetime import timedelta
from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Query, Response
from pydantic import Field
from pydantic_core import to_json

from upmrd.model.errors import InputError, NotFoundError
from upmrd.model.times import read_day, read_instant
from upmrd.records.base import RequestRecord
from upmrd.records.books import Books, BooksSummary
from upmrd.records.decision import Decision
from upmrd.records.plan import PlanSummary
from upmrd.records.schedule import ScheduleRow
from upmrd.records.status import Status
from upmrd.service.api.access import OPERATOR_READS, Running
from upmrd.service.schedule import schedule_rows
from upmrd.service.status import current_status

LONGEST_SCHEDULE = timedelta(days=400)
MAX_SCHEDULE_ROWS = 30_000

router = APIRouter(prefix="/api/v1", tags=["operation"], dependencies=OPERATOR_READS)


class Span(RequestRecord):
    start: str | None = Field(
        None,
        alias="from",
        description="An ISO date or time, or milliseconds since 1970. By default the current cycle's start.",
    )
    stop: str | None = Field(
        None, alias="to", description="Likewise, and excluded. By default the current cycle's end."
    )


class HowMany(RequestRecord):
    limit: int = Field(24, ge=1, le=1000)


@router.get("/plan")
def plan(runtime: Running) -> PlanSummary:
    """The current cycle's plan, as plan.json."""
    if stored := runtime.store().cycles.plan_at(runtime.now().timestamp()):
        return stored.record
    raise HTTPException(503, "there is no plan for this cycle yet; /readyz says why", {"Retry-After": "10"})


@router.get("/schedule", response_model=list[ScheduleRow])
def schedule(runtime: Running, span: Annotated[Span, Query()]) -> Response:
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
    rows = [row.all_columns() for row in schedule_rows(runtime, start, stop)]
    return Response(to_json(rows, inf_nan_mode="null"), media_type="application/json")


@router.get("/decision")
def decision(runtime: Running) -> Decision:
    """The current slot's ceiling, machine count and battery setpoint. A stale one is never served."""
    if decided := runtime.decision(runtime.now(), limits=True):
        return decided
    raise HTTPException(503, "this slot has not been decided yet; try again shortly", {"Retry-After": "2"})


@router.get("/status")
def status(runtime: Running) -> Status:
    """Health, the decision, the books, the next rate card and events: what the page shows."""
    return current_status(runtime)


@router.get("/books")
def earlier_books(runtime: Running, asked: Annotated[HowMany, Query()]) -> list[BooksSummary]:
    """The books of cycles that have ended, newest first, without their tenants."""
    return runtime.store().cycles.books_before(runtime.now().timestamp(), asked.limit)


@router.get("/books/{at}")
def books(runtime: Running, at: Annotated[str, Path(description="A local date in the cycle.")]) -> Books:
    """One cycle's books, with its tenants."""
    noon = read_day("at", at, runtime.timezone)
    if booked := runtime.store().cycles.books_at(noon.timestamp()):
        return booked
    raise NotFoundError("at: nothing is booked in that date's cycle; /api/v1/books lists earlier cycles")
