"""The tenants' side: rate cards, declarations and statements.

A tenant is named in the query rather than the path, where a slash or a dot would not survive a proxy.
"""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import JSONResponse

from upmrd.accounting.statements import Correction, correct, read_statements, statements_csv
from upmrd.contracts.declarations import Declarations, public_cards
from upmrd.model.errors import InputError
from upmrd.service.api.access import (
    Caller,
    Running,
    TenantReads,
    TenantWrites,
    operator_reads,
    operator_writes,
)
from upmrd.service.api.models import tenants as models
from upmrd.service.runtime import Runtime
from upmrd.store.cycles import Document

Whose = Annotated[models.Whose, Query()]
WhichStatements = Annotated[models.WhichStatements, Query()]

router = APIRouter(prefix="/api/v1", tags=["tenants"])


@router.get("/card", response_model=models.Cards)
def card(runtime: Running) -> JSONResponse:
    """The rate cards of the current cycle and the next. They are public, and binding."""
    return JSONResponse(public_cards(runtime.store(), runtime.now()))


@router.get("/declaration", response_model=models.Declared)
def declaration(runtime: Running, caller: TenantReads, whose: Whose) -> JSONResponse:
    """A tenant's declaration, what it earns, and its history."""
    return JSONResponse(_declaring(runtime).standing(_tenant(caller, whose), for_operator=caller.reads_all))


@router.put("/declaration", response_model=models.Declared)
def declare(runtime: Running, caller: TenantWrites, whose: Whose, body: models.Deadline) -> JSONResponse:
    """Declare a deadline for work that arrives from the next slot on. It stands until it is replaced."""
    return _declare(runtime, caller, whose, body.deadline_hours)


@router.delete("/declaration", response_model=models.Declared)
def withdraw(runtime: Running, caller: TenantWrites, whose: Whose) -> JSONResponse:
    """Withdraw the declaration. Work that has already arrived keeps its deadline and its reward."""
    return _declare(runtime, caller, whose, None)


@router.get("/declarations", response_model=list[models.Standing], dependencies=[Depends(operator_reads)])
def declarations(runtime: Running) -> JSONResponse:
    """Every tenant's declaration, with the range of κ that it reveals."""
    return JSONResponse(_declaring(runtime).everyone())


@router.get("/statements", response_model=models.Statements)
def statements(runtime: Running, caller: TenantReads, which: WhichStatements) -> JSONResponse:
    """Settlements and corrections, with each cycle's totals."""
    return JSONResponse(_statements(runtime, caller, which))


@router.get(
    "/statements.csv",
    responses={200: {"content": {"text/csv": {"schema": {"type": "string"}}}}},
    response_class=Response,
)
def statements_as_csv(runtime: Running, caller: TenantReads, which: WhichStatements) -> Response:
    """The same entries, a row each."""
    text = statements_csv(_statements(runtime, caller, which)["entries"])
    saved_as = {"Content-Disposition": 'attachment; filename="statements.csv"'}
    return Response(text, media_type="text/csv", headers=saved_as)


@router.post(
    "/corrections",
    status_code=201,
    response_model=models.Correction,
    responses={200: {"model": models.Correction, "description": "It had already been entered."}},
    dependencies=[Depends(operator_writes)],
)
def add_correction(runtime: Running, body: models.NewCorrection) -> JSONResponse:
    """Add an entry to a tenant's statement. The settlement and the cycle's books stay as they are."""
    timezone = runtime.settings.cycle.timezone
    entry, is_new = correct(runtime.store(), timezone, Correction(**body.model_dump()), runtime.now())
    return JSONResponse(entry, 201 if is_new else 200)


def _declaring(runtime: Runtime) -> Declarations:
    return Declarations(runtime.settings, runtime.roster, runtime.store(), runtime.now())


def _tenant(caller: Caller, whose: models.Whose) -> str:
    if tenant := caller.own_or_named(whose.tenant):
        return tenant
    raise InputError("tenant: missing; add ?tenant=NAME, or send that tenant's token")


def _declare(runtime: Runtime, caller: Caller, whose: models.Whose, hours: float | None) -> JSONResponse:
    tenant = _tenant(caller, whose)
    return JSONResponse(_declaring(runtime).declare(tenant, hours, "tenant" if caller.tenant else "operator"))


def _statements(runtime: Runtime, caller: Caller, which: models.WhichStatements) -> Document:
    tenant = caller.own_or_named(which.tenant)
    return read_statements(runtime.store(), runtime.settings.cycle.timezone, runtime.roster, tenant, which.at)
