"""Peak alerts: ranges of time in which a coincident peak may fall."""

from typing import Annotated

from fastapi import APIRouter, Depends, Path, Query, Response
from pydantic import Field

from upmrd.records.base import RequestRecord
from upmrd.records.entries import DEFAULT_ALERT_CHANCE, PeakAlert
from upmrd.service.api.access import Running, operator_reads, operator_writes
from upmrd.service.api.events import WhichEvents

router = APIRouter(prefix="/api/v1/peaks", tags=["peaks"])


class NewAlert(RequestRecord):
    start: str = Field(description="An ISO time, on the utility's clock if it has no offset.")
    end: str
    chance: float = Field(DEFAULT_ALERT_CHANCE, strict=True, description="Of a coincident peak in the range.")


@router.get("", dependencies=[Depends(operator_reads)])
def peak_alerts(runtime: Running, which: Annotated[WhichEvents, Query()]) -> list[PeakAlert]:
    """Alerts that are running or to come, in order of their start."""
    return runtime.peak_alerts().listed(past=which.all)


@router.post(
    "",
    status_code=201,
    responses={200: {"model": PeakAlert, "description": "It had already been entered."}},
    dependencies=[Depends(operator_writes)],
)
def enter_alert(runtime: Running, body: NewAlert, response: Response) -> PeakAlert:
    """Enter an alert, in place of any for the same range. If it touches this slot, that is decided again."""
    alert, is_new = runtime.peak_alerts().add(body.start, body.end, body.chance)
    runtime.wake()
    response.status_code = 201 if is_new else 200
    return alert


@router.delete("/{id}", dependencies=[Depends(operator_writes)])
def cancel_alert(runtime: Running, number: Annotated[int, Path(alias="id")]) -> PeakAlert:
    """Cancel an alert. It stays on the record."""
    alert = runtime.peak_alerts().cancel(number)
    runtime.wake()
    return alert
