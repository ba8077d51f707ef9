"""The page, its files and its sign-in. Addresses are relative, to work below a proxy's prefix."""

from datetime import timedelta

import pandas as pd
from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles

from upmrd.report.html import render_page, render_sign_in
from upmrd.report.templating import static_files
from upmrd.service.api import sign_in
from upmrd.service.api.access import Gated, Running, SignIn, Visitor, refuse
from upmrd.service.api.forms import HTML, Fields, form_body, redirect_with_cookie, refused_sign_in
from upmrd.service.schedule import schedule_rows
from upmrd.service.status import current_status
from upmrd.store.tokens import digest

_BEHIND, _AHEAD = timedelta(hours=12), timedelta(hours=48)

router = APIRouter(tags=["page"], default_response_class=Response)


@router.get("/", responses={200: HTML, 303: {"description": "To the sign-in form."}})
def page(runtime: Running, caller: Visitor, gate: Gated, cookie: SignIn) -> Response:
    """The operator's page."""
    if caller.role == "tenant":
        refuse(caller, "the operator's token")
    if not caller.reads_all:
        return RedirectResponse("sign-in", 303)
    now = runtime.now()
    cycle, plan = runtime.agreements().cycle_at(now), runtime.store().cycles.plan_at(now.timestamp())
    rows = schedule_rows(runtime, min(cycle.start, now - _BEHIND), max(cycle.end, now + _AHEAD))
    schedule = pd.DataFrame([row.all_columns() for row in rows])
    status, signed_in = current_status(runtime), gate.is_signed_in(cookie)
    return HTMLResponse(render_page(status, plan.record if plan else None, schedule, signed_in=signed_in))


@router.get("/static/{name}")
def static(name: str, request: Request) -> Response:
    """The page's scripts and style sheet."""
    if (path := static_files().get(name)) is None:
        raise HTTPException(404)
    response = StaticFiles().file_response(path, path.stat(), request.scope)
    response.headers["Cache-Control"] = "no-cache"
    return response


@router.get("/sign-in", responses={200: HTML})
def sign_in_form() -> Response:
    """The form that asks for the operator's token."""
    return HTMLResponse(render_sign_in("operator"))


@router.post(
    "/sign-in",
    status_code=303,
    response_description="To the page, with the cookie set.",
    responses={403: HTML, 429: HTML},
    openapi_extra=form_body("token"),
)
def take_sign_in(gate: Gated, request: Request, fields: Fields) -> Response:
    """Trade the operator's token, or a read-only one, for a cookie that opens reads and no write."""
    secret = fields.get("token", "")
    if not (caller := gate.identify_typed(secret)).reads_all:
        return refused_sign_in("operator", caller)
    return redirect_with_cookie(request, "./", sign_in.COOKIE, sign_in.issue(digest(secret)))


@router.post("/sign-out", status_code=303, response_description="To the sign-in form.")
def sign_out(gate: Gated, request: Request, cookie: SignIn) -> Response:
    """End this sign-in, for every copy of its cookie."""
    if not (cookie and gate.is_signed_in(cookie)):  # Another site's form comes without it.
        return RedirectResponse("sign-in", 303)
    sign_in.revoke(cookie, gate.runtime.store())
    return redirect_with_cookie(request, "sign-in", sign_in.COOKIE, "")
