"""Every failure as {"error": message}. Nothing that was sent is repeated, since it may be a token."""

import logging
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import Field
from starlette.exceptions import HTTPException

from upmrd.model.errors import ConflictError, InputError, NotFoundError, TooOftenError, UpmrdError
from upmrd.records.base import Record
from upmrd.store.database import StoreError

_log = logging.getLogger(__name__)

_SEND_JSON = "the body should be a JSON object in UTF-8, sent with `Content-Type: application/json`"
# In place of the framework's own words.
_PLAINER = {
    "Not Found": "there is no such route; /openapi.json lists them",
    "Method Not Allowed": "this route does not take that method; /openapi.json lists those it takes",
    "There was an error parsing the body": _SEND_JSON,
}


class Error(Record):
    error: str = Field(description="What is wrong, and the fix.")


def install(app: FastAPI) -> None:
    @app.exception_handler(HTTPException)
    async def refused(request: Request, error: HTTPException) -> JSONResponse:
        return _reply(error.status_code, _PLAINER.get(error.detail, error.detail), error.headers)

    @app.exception_handler(RequestValidationError)
    async def malformed(request: Request, error: RequestValidationError) -> JSONResponse:
        return _reply(400, "; ".join(dict.fromkeys(map(_fault, error.errors()))))

    @app.exception_handler(UpmrdError)
    async def failed(request: Request, error: UpmrdError) -> JSONResponse:
        if isinstance(error, StoreError):
            # Its message holds the server's paths, and a tenant may be asking.
            _log.error("%s", error)
            return _reply(503, "the daemon cannot use its state, and its log says why; try again later")
        if isinstance(error, TooOftenError):
            return _reply(429, str(error), {"Retry-After": str(error.wait_seconds)})
        statuses = ((NotFoundError, 404), (ConflictError, 409), (InputError, 400), (UpmrdError, 503))
        return _reply(next(status for kind, status in statuses if isinstance(error, kind)), str(error))

    @app.exception_handler(Exception)
    async def crashed(request: Request, error: Exception) -> JSONResponse:
        return _reply(500, "upmrd failed, and the daemon's log has the cause; please report it")


def _reply(status: int, message: str, headers: Mapping[str, str] | None = None) -> JSONResponse:
    return JSONResponse(Error(error=message).model_dump(), status, headers)


def _fault(fault: Mapping[str, Any]) -> str:
    place, *keys = fault["loc"]
    if fault["type"] == "extra_forbidden":
        return f"the {place} has a key that this route does not take; /openapi.json lists those it takes"
    if fault["type"] == "json_invalid" or not keys:
        return _SEND_JSON
    if fault["type"] == "missing":
        return f"{keys[0]}: missing; add it to the {place}"
    return f"{keys[0]}: {fault['msg'].removeprefix('Input ')}"
