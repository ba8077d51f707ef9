"""A tenant's own page. Its forms all post to its one address, so relative links hold in every reply."""

import hmac
import re
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.security import APIKeyCookie

from upmrd.books.statements import read_statements
from upmrd.model.errors import InputError, TooOftenError
from upmrd.model.money import money
from upmrd.model.tenant import MAX_DEADLINE_HOURS
from upmrd.offers.published import public_cards
from upmrd.report.html import render_sign_in, render_tenant_page
from upmrd.report.parts import sentence
from upmrd.report.tenant_page import PoolView, Question, TenantView
from upmrd.report.tenants import cost_sentence
from upmrd.service.api import sign_in
from upmrd.service.api.access import Caller, Gated, Running, Secret
from upmrd.service.api.forms import HTML, Fields, form_body, redirect_with_cookie, refused_sign_in
from upmrd.service.api.tenants import CSV_REPLY, csv_reply, focus_reply
from upmrd.service.runtime import Runtime
from upmrd.service.status import held_jobs

_ASKED_AGAIN: tuple[str, ...] = ("do", "deadline_hours", "pool", "pause")
_cookie = APIKeyCookie(
    name=sign_in.TENANT_COOKIE,
    auto_error=False,
    scheme_name="tenant-sign-in",
    description="From /tenant. Opens only that page.",
)

router = APIRouter(tags=["page"], default_response_class=Response)


def _visitor(gate: Gated, secret: Secret, cookie: Annotated[str | None, Depends(_cookie)]) -> Caller:
    token_id = sign_in.tenant_token_id(cookie or "")
    if secret is None and token_id and (token := gate.runtime.store().tokens.numbered(token_id)):
        return Caller(token.role, token.tenant, token.id)
    return gate.identify(secret)


_Visitor = Annotated[Caller, Depends(_visitor)]


@router.get("/tenant", responses={200: HTML})
def tenant_page(runtime: Running, caller: _Visitor) -> Response:
    """A tenant's page: the rate cards, its declaration and its statements. Or else the form to sign in."""
    return HTMLResponse(render_sign_in("tenant") if caller.tenant is None else _page(runtime, caller))


@router.post(
    "/tenant",
    status_code=303,
    response_description="Back to the page.",
    responses={200: HTML, 400: HTML, 403: HTML, 429: HTML},
    openapi_extra=form_body("do", "token", "form_key", "deadline_hours", "pool", "pause", "ask"),
)
def tenant_form(gate: Gated, request: Request, caller: _Visitor, fields: Fields) -> Response:
    """The page's forms. `do` is sign-in, declare, withdraw or sign-out.

    With `ask`, a change that would cost something is only described, and the form is offered again.
    """
    do, runtime = fields.get("do"), gate.runtime
    if do == "sign-in":
        caller = gate.identify_typed(fields.get("token", ""))
        if caller.tenant is None or caller.token_id is None:
            return refused_sign_in("tenant", caller)
        cookie = sign_in.issue_for_tenant(caller.token_id)
        return redirect_with_cookie(request, "tenant", sign_in.TENANT_COOKIE, cookie)
    if (tenant := caller.tenant) is None or (token_id := caller.token_id) is None:
        return HTMLResponse(render_sign_in("tenant", "Your sign-in has ended, and nothing was changed."), 403)
    if not hmac.compare_digest(fields.get("form_key", "").encode(), sign_in.form_key(token_id).encode()):
        page = _page(runtime, caller, "That form was out of date, and nothing was changed.")
        return HTMLResponse(page, 403)
    if do == "sign-out":
        sign_in.revoke_for_tenant(token_id)
        return redirect_with_cookie(request, "tenant", sign_in.TENANT_COOKIE, "")
    if do not in ("declare", "withdraw"):
        raise HTTPException(400, "do: should be sign-in, declare, withdraw or sign-out")
    try:
        hours = _typed_hours(fields.get("deadline_hours", "")) if do == "declare" else None
        declarations, pool = runtime.declarations(), fields.get("pool") or None
        cost = declarations.preview(tenant, hours, pool, for_operator=False) if fields.get("ask") else None
        if cost and money(cost.cost, cost.currency):
            again = {name: fields[name] for name in _ASKED_AGAIN if name in fields}
            return HTMLResponse(_page(runtime, caller, question=Question(cost_sentence(cost), again)))
        declarations.declare(tenant, hours, "tenant", pool, pause=bool(fields.get("pause")))
    except InputError as error:
        page = _page(runtime, caller, sentence(str(error)))
        if isinstance(error, TooOftenError):
            return HTMLResponse(page, 429, {"Retry-After": str(error.wait_seconds)})
        return HTMLResponse(page, 400)
    return RedirectResponse("tenant", 303)


@router.get("/tenant/statements.csv", responses=CSV_REPLY | {303: {"description": "To the sign-in form."}})
def tenant_statements(runtime: Running, caller: _Visitor) -> Response:
    """The statements of the tenant that has signed in."""
    if caller.tenant is None:
        return RedirectResponse("../tenant", 303)
    return csv_reply(read_statements(runtime.store(), runtime.timezone, None, caller.tenant, None))


@router.get("/tenant/focus.csv", responses=CSV_REPLY | {303: {"description": "To the sign-in form."}})
def tenant_focus(runtime: Running, caller: _Visitor) -> Response:
    """The same in FinOps FOCUS 1.2."""
    if caller.tenant is None:
        return RedirectResponse("../tenant", 303)
    return focus_reply(runtime, read_statements(runtime.store(), runtime.timezone, None, caller.tenant, None))


def _typed_hours(text: str) -> float:
    if not re.fullmatch(r"[0-9]{0,4}\.?[0-9]{1,20}", text) or float(text) > MAX_DEADLINE_HOURS:
        raise InputError(f"the deadline should be from 0 to {MAX_DEADLINE_HOURS} hours, such as 4 or 1.5")
    return float(text)


def _page(runtime: Runtime, caller: Caller, problem: str = "", question: Question | None = None) -> str:
    tenant, now, store = caller.tenant, runtime.now(), runtime.store()
    assert tenant is not None
    assert caller.token_id is not None
    books, plan = store.cycles.books_at(now.timestamp()), store.cycles.plan_at(now.timestamp())
    booked, pools = books.offer.by_pool if books else {}, []
    used = [one for one in runtime.settings.pools if tenant in one.roster.names]
    for name in (one.name for one in used):
        own = booked[name].tenants.get(tenant) if name in booked else None
        pool = PoolView(
            title=f" in pool {name}" * runtime.settings.is_pooled,
            cards=public_cards(runtime.agreements(), now, name),
            participation=runtime.declarations().participation(tenant, name, for_operator=False),
            requests_so_far=own.requests if own else 0.0,
            held_so_far=own.held_requests if own else None,
        )
        pools.append(pool)
    view = TenantView(
        tenant=tenant,
        timezone=runtime.timezone,
        pools=pools,
        statements=read_statements(store, runtime.timezone, None, tenant, None),
        shadow=runtime.settings.daemon.shadow,
        generated=bool(plan and plan.record.inputs.load_is_generated),
        waits_are_measured=runtime.waits_are_measured(),
        pauses=held_jobs(runtime, used, tenant).pauses,
        question=question,
    )
    return render_tenant_page(view, sign_in.form_key(caller.token_id), problem)
