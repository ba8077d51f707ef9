"""The page, its files and its sign-in. Addresses are relative, to work below a proxy's prefix."""

from datetime import timedelta
from typing import Annotated
from urllib.parse import parse_qs

import pandas as pd
from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles

from upmrd.report.html import render_page, render_sign_in
from upmrd.report.templating import static_files
from upmrd.service.api import sign_in
from upmrd.service.api.access import Running, Visitor, identify, refuse
from upmrd.service.status import current_status, schedule_rows
from upmrd.store.tokens import digest

_BEHIND, _AHEAD = timedelta(hours=12), timedelta(hours=48)
_HTML = {"content": {"text/html": {"schema": {"type": "string"}}}}
_FORM = {"schema": {"type": "object", "properties": {"token": {"type": "string"}}, "required": ["token"]}}

router = APIRouter(tags=["page"], default_response_class=Response)


@router.get("/", responses={200: _HTML, 303: {"description": "To the sign-in form."}})
def page(runtime: Running, caller: Visitor) -> Response:
    """The operator's page."""
    if caller.role == "tenant":
        refuse(caller, "the operator's token")
    if not caller.reads_all:
        return RedirectResponse("sign-in", 303)
    now = runtime.now()
    cycle, plan = runtime.agreements().cycle_at(now), runtime.store().cycles.plan_at(now.timestamp())
    rows = schedule_rows(runtime, min(cycle.start, now - _BEHIND), max(cycle.end, now + _AHEAD))
    schedule = pd.DataFrame([row.model_dump() for row in rows])
    return HTMLResponse(render_page(current_status(runtime), plan.record if plan else None, schedule))


@router.get("/static/{name}")
def static(name: str, request: Request) -> Response:
    """The page's scripts and style sheet."""
    if (path := static_files().get(name)) is None:
        raise HTTPException(404)
    response = StaticFiles().file_response(path, path.stat(), request.scope)
    response.headers["Cache-Control"] = "no-cache"
    return response


@router.get("/sign-in", responses={200: _HTML})
def sign_in_form() -> Response:
    """The form that asks for the operator's token."""
    return HTMLResponse(render_sign_in(failed=False))


async def _typed_token(request: Request) -> str:
    return parse_qs((await request.body()).decode(errors="replace")).get("token", [""])[0].strip()


@router.post(
    "/sign-in",
    status_code=303,
    response_description="To the page, with the cookie set.",
    responses={403: _HTML},
    openapi_extra={"requestBody": {"content": {"application/x-www-form-urlencoded": _FORM}}},
)
def take_sign_in(
    runtime: Running, request: Request, secret: Annotated[str, Depends(_typed_token)]
) -> Response:
    """Trade the operator's token for a cookie that opens reads, and no write."""
    if identify(runtime, secret).role != "operator":
        return HTMLResponse(render_sign_in(failed=True), 403)
    response = RedirectResponse("./", 303)
    response.set_cookie(
        sign_in.COOKIE,
        sign_in.issue(digest(secret)),
        max_age=sign_in.LIFE_SECONDS,
        # With no path, a browser keeps the cookie to the form's folder, whatever the proxy's prefix.
        path=None,
        secure="https" in (request.url.scheme, request.headers.get("X-Forwarded-Proto")),
        httponly=True,
        samesite="strict",
    )
    return response
