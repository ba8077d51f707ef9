"""What the operator's page and the tenants' share: reading a form, and answering a sign-in."""

from typing import Annotated
from urllib.parse import parse_qsl

from fastapi import Depends, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from upmrd.report.html import Audience, render_sign_in
from upmrd.report.parts import sentence
from upmrd.service.api import sign_in
from upmrd.service.api.access import Caller, too_many_failures

HTML = {"content": {"text/html": {"schema": {"type": "string"}}}}


async def _fields(request: Request) -> dict[str, str]:
    return {name: text.strip() for name, text in parse_qsl((await request.body()).decode(errors="replace"))}


Fields = Annotated[dict[str, str], Depends(_fields)]


def form_body(*names: str) -> dict[str, object]:
    """For the OpenAPI description. Only the first field is required."""
    properties = {name: {"type": "string"} for name in names}
    schema = {"type": "object", "properties": properties, "required": names[:1]}
    return {"requestBody": {"content": {"application/x-www-form-urlencoded": {"schema": schema}}}}


def refused_sign_in(audience: Audience, caller: Caller) -> Response:
    if wait := caller.wait_seconds:
        problem = sentence(str(too_many_failures(wait)))
        return HTMLResponse(render_sign_in(audience, problem), 429, {"Retry-After": str(wait)})
    return HTMLResponse(render_sign_in(audience, "That token was not accepted."), 403)


def redirect_with_cookie(request: Request, address: str, name: str, cookie: str) -> Response:
    """An empty cookie signs out."""
    response = RedirectResponse(address, 303)
    response.set_cookie(
        name,
        cookie,
        max_age=sign_in.LIFE_SECONDS if cookie else 0,
        # With no path, a browser keeps the cookie to the form's folder, whatever the proxy's prefix.
        path=None,
        secure="https" in (request.url.scheme, request.headers.get("X-Forwarded-Proto")),
        httponly=True,
        samesite="strict",
    )
    return response
