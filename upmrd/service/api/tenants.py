"""The tenants' side: rate cards, declarations and statements.

A tenant is named in the query rather than the path, where a slash or a dot would not survive a proxy.
"""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import Field

from upmrd.books.statements import correct, read_statements
from upmrd.model.errors import InputError
from upmrd.model.tenant import MAX_DEADLINE_HOURS
from upmrd.offers.published import public_cards
from upmrd.records.base import Record, RequestRecord
from upmrd.records.cards import PublicCards
from upmrd.records.participation import DeclarationCost, Participation, ParticipationHistory
from upmrd.records.statements import Correction, CorrectionRequest, Statements
from upmrd.report.focus import focus_csv
from upmrd.report.statements import statements_csv
from upmrd.service.api.access import (
    OPERATOR_READS,
    OPERATOR_WRITES,
    Caller,
    Running,
    TenantReads,
    TenantWrites,
)
from upmrd.service.runtime import Runtime


class TenantQuery(RequestRecord):
    tenant: str | None = Field(None, description="The tenant's name. With a tenant's token, leave it out.")


class PoolQuery(TenantQuery):
    pool: str | None = Field(None, description="Needed only for a tenant that uses several pools.")


class PreviewQuery(PoolQuery):
    deadline_hours: float | None = Field(None, description="Leave it out for a withdrawal.")


class StatementsQuery(TenantQuery):
    at: str | None = Field(
        None,
        description="A local date in the cycle. Without it: all of one tenant's cycles, or everyone's last.",
    )


class Deadline(RequestRecord):
    deadline_hours: float = Field(
        ge=0,
        le=MAX_DEADLINE_HOURS,
        strict=True,
        description="How long the tenant's work may wait. 0 grants nothing.",
    )
    pause: bool = Field(False, strict=True, description="Whether its running jobs that say so may be paused.")


Whose = Annotated[PoolQuery, Query()]
WhichStatements = Annotated[StatementsQuery, Query()]
CSV_REPLY: dict[int | str, dict[str, object]] = {
    200: {"content": {"text/csv": {"schema": {"type": "string"}}}}
}

router = APIRouter(prefix="/api/v1", tags=["tenants"])


def if_repeated(model: type[Record]) -> dict[int | str, dict[str, object]]:
    """For the OpenAPI description of a route that answers 201 only the first time."""
    return {200: {"model": model, "description": "It had already been entered."}}


@router.get("/card")
def card(runtime: Running) -> PublicCards:
    """The rate cards of the current cycle and the next. They are public, and binding."""
    return public_cards(runtime.agreements(), runtime.now())


@router.get("/declaration")
def declaration(runtime: Running, caller: TenantReads, whose: Whose) -> ParticipationHistory:
    """A tenant's declaration, what it earns, and its history."""
    tenant = tenant_of(caller, whose)
    return runtime.declarations().participation(tenant, whose.pool, for_operator=caller.reads_all)


@router.put("/declaration")
def declare(runtime: Running, caller: TenantWrites, whose: Whose, body: Deadline) -> ParticipationHistory:
    """Declare a deadline for work that arrives from the next slot on. It stands until it is replaced."""
    return _declare(runtime, caller, whose, body.deadline_hours, pause=body.pause)


@router.delete("/declaration")
def withdraw(runtime: Running, caller: TenantWrites, whose: Whose) -> ParticipationHistory:
    """Withdraw the declaration. Waiting work keeps its deadline, but the cycle's reward is repriced."""
    return _declare(runtime, caller, whose, None)


@router.get("/declaration/preview")
def preview_declaration(
    runtime: Running, caller: TenantReads, asked: Annotated[PreviewQuery, Query()]
) -> DeclarationCost:
    """What a new deadline would take off this cycle's reward so far. Nothing is declared."""
    tenant, hours = tenant_of(caller, asked), asked.deadline_hours
    return runtime.declarations().preview(tenant, hours, asked.pool, for_operator=caller.reads_all)


@router.get("/declarations", dependencies=OPERATOR_READS)
def declarations(runtime: Running) -> list[Participation]:
    """Every tenant's declaration, with the range of delay cost that it reveals."""
    return runtime.declarations().everyone()


@router.get("/statements")
def statements(runtime: Running, caller: TenantReads, which: WhichStatements) -> Statements:
    """Settlements and corrections, with each cycle's totals."""
    return _statements(runtime, caller, which)


@router.get("/statements.csv", responses=CSV_REPLY, response_class=Response)
def statements_as_csv(runtime: Running, caller: TenantReads, which: WhichStatements) -> Response:
    """The same entries, a row each."""
    return csv_reply(_statements(runtime, caller, which))


@router.get("/focus.csv", responses=CSV_REPLY, response_class=Response)
def statements_as_focus(runtime: Running, caller: TenantReads, which: WhichStatements) -> Response:
    """The same entries in FinOps FOCUS 1.2, a row for each line."""
    return focus_reply(runtime, _statements(runtime, caller, which))


@router.post("/corrections", status_code=201, responses=if_repeated(Correction), dependencies=OPERATOR_WRITES)
def add_correction(runtime: Running, body: CorrectionRequest, response: Response) -> Correction:
    """Add an entry to a tenant's statement. The settlement and the cycle's books stay as they are."""
    entry, is_new = correct(runtime.store(), runtime.timezone, body, runtime.now())
    response.status_code = 201 if is_new else 200
    return entry


def csv_reply(statements: Statements) -> Response:
    return _download("statements.csv", statements_csv(statements.entries))


def focus_reply(runtime: Runtime, statements: Statements) -> Response:
    return _download("focus.csv", focus_csv(statements.entries, runtime.settings.daemon.provider_name))


def _download(name: str, text: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(text, media_type="text/csv", headers=headers)


def tenant_of(caller: Caller, whose: TenantQuery) -> str:
    if tenant := caller.own_or_named(whose.tenant):
        return tenant
    raise InputError("tenant: missing; add ?tenant=NAME, or send that tenant's token")


def _declare(
    runtime: Runtime, caller: Caller, whose: PoolQuery, hours: float | None, *, pause: bool = False
) -> ParticipationHistory:
    tenant = tenant_of(caller, whose)
    return runtime.declarations().declare(
        tenant, hours, "tenant" if caller.tenant else "operator", whose.pool, pause=pause
    )


def _statements(runtime: Runtime, caller: Caller, which: StatementsQuery) -> Statements:
    tenant = caller.own_or_named(which.tenant)
    return read_statements(runtime.store(), runtime.timezone, runtime.settings.tenant_names, tenant, which.at)
