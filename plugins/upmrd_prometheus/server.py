"""Range queries against Prometheus's HTTP API, a page at a time."""

from base64 import b64encode
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self
from urllib.parse import urlencode, urlsplit

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, SecretStr, model_validator

from upmrd.plugin import ConfigPath, Context, InputError, Options, Slots, SourceError
from upmrd.plugin.http import HttpError, NoReplyError, Reply, ReplyTooLargeError, Url, fetch

MAX_REPLY_BYTES = 64 * 2**20
RETRIES = 2


@dataclass(frozen=True)
class Series:
    """One page of one series. `rows` are the slots at whose ends it has `values`."""

    labels: dict[str, str]
    rows: NDArray[np.int64]
    values: NDArray[np.float64]


class _TooMuchError(SourceError):
    """A shorter page may work."""


class _TooSlowError(_TooMuchError):
    """The server, or one in front of it, ran out of time."""


class Server(Options):
    """Where Prometheus is, and how to be let in."""

    url: Url = Field(description="Prometheus's address, without /api/v1.")
    token: SecretStr | None = Field(None, description="A bearer token.")
    username: str | None = Field(None, description="The user, for basic authentication.")
    password: SecretStr | None = Field(None, description="The password, for basic authentication.")
    headers: dict[str, SecretStr] = Field({}, description="Further HTTP headers, such as X-Scope-OrgID.")
    ca_file: ConfigPath | None = Field(None, description="A PEM file of certificate authorities to trust.")
    timeout_seconds: float = Field(60, gt=0, le=3600, description="The time for one page, retries included.")

    @model_validator(mode="after")
    def _one_way_in(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("give both username and password, or neither")
        if self.token is not None and self.username is not None:
            raise ValueError("give either token, or username and password")
        own = {name.lower() for name in ("Content-Type", "Content-Length", *self._authorisation())}
        if taken := [name for name in self.headers if name.lower() in own]:
            raise ValueError(f"headers: upmrd sets {taken[0]} itself; remove it")
        if self.ca_file and urlsplit(self.url).scheme != "https":
            raise ValueError("ca_file has no effect unless url starts with https://")
        return self

    def at_slot_ends(self, query: str, slots: Slots, page_slots: int, context: Context) -> Iterator[Series]:
        """The query's series, evaluated at the end of each slot."""
        first = 0
        while first < slots.count:
            page = slots.span(first, min(first + page_slots, slots.count))
            try:
                reply = self._ask(query, page)
            except _TooMuchError as error:
                if page.count == 1:
                    raise
                # Each time-out is a long wait, so it cuts deeper.
                page_slots = max(page.count // (8 if isinstance(error, _TooSlowError) else 2), 1)
                continue
            yield from _series(reply, slots, context)
            first += page.count

    def _ask(self, query: str, page: Slots) -> Reply:
        form = {
            "query": query,
            "start": int(page.at(1).timestamp()),
            "end": int(page.end.timestamp()),
            "step": page.minutes * 60,
            # Thanos and VictoriaMetrics otherwise answer without a store that is down.
            "partial_response": "false",
            "deny_partial_response": "1",
        }
        address = urlsplit(self.url)
        try:
            return fetch(
                "POST",
                address._replace(path=f"{address.path.rstrip('/')}/api/v1/query_range").geturl(),
                headers={name: value.get_secret_value() for name, value in self.headers.items()}
                | {"Content-Type": "application/x-www-form-urlencoded", **self._authorisation()},
                body=urlencode(form).encode(),
                timeout_seconds=self.timeout_seconds,
                retries=RETRIES,
                max_bytes=MAX_REPLY_BYTES,
                ca_file=self.ca_file,
            )
        except ReplyTooLargeError as error:
            raise _TooMuchError(f"{error}; make the query return fewer series") from None
        except HttpError as error:
            raise _explained(error) from None

    def _authorisation(self) -> dict[str, str]:
        if self.token is not None:
            return {"Authorization": f"Bearer {self.token.get_secret_value()}"}
        if self.password is not None:
            pair = f"{self.username}:{self.password.get_secret_value()}"
            return {"Authorization": f"Basic {b64encode(pair.encode()).decode()}"}
        return {}


def _explained(error: HttpError) -> Exception:
    timed_out = (
        error.reply.status == 504 if error.reply else isinstance(error, NoReplyError) and error.timed_out
    )
    if timed_out:
        return _TooSlowError(str(error))
    if error.reply is None:
        return error
    if error.reply.status in (401, 403):
        return SourceError(f"{error}; check token, or username and password")
    if error.reply.status == 404:
        return SourceError(f"{error}; url should be Prometheus's address, without /api/v1 or /graph")
    try:
        failure = error.reply.json()
        kind, reason = failure["errorType"], str(failure["error"])[:500]
    except (HttpError, KeyError, TypeError):
        return error
    if "too many samples" in reason or "maximum resolution" in reason:
        return _TooMuchError(f"{error}: {reason}; make the query lighter, as with a recording rule")
    if kind == "timeout":
        return _TooSlowError(f"{error}: {reason}")
    if kind == "bad_data":
        return InputError(f"Prometheus refused the query: {reason}")
    return SourceError(f"{error}: {reason}")


def _series(reply: Reply, slots: Slots, context: Context) -> list[Series]:
    document = reply.json()
    found = []
    try:
        for series in document["data"]["result"]:
            times, values = np.array(series["values"], dtype=float).reshape(-1, 2).T
            rows = (times - slots.at(1).timestamp()) / (slots.minutes * 60)
            # Caching front ends can round a range to multiples of its step, which would shift the load.
            if ((rows % 1 != 0) | (rows < 0) | (rows >= slots.count)).any():
                raise SourceError(
                    f"{reply.origin} answered for other times than those asked for; "
                    "turn off step alignment in its query front end"
                )
            found.append(Series(dict(series["metric"]), rows.astype(np.int64), values))
        remarks = [str(text)[:500] for text in document.get("warnings") or []]
    except (KeyError, TypeError, ValueError):
        raise SourceError(f"{reply.origin} did not send series of numbers; check url and query") from None
    # Any warning that is not about the query itself comes from storage that could not be read.
    failures = [
        text for text in remarks if not text.startswith("PromQL ") and "annotations omitted" not in text
    ]
    if failures or document.get("isPartial"):
        reason = failures[0] if failures else "isPartial is set"
        raise SourceError(f"{reply.origin} answered only in part ({reason}); check the stores behind it")
    for text in remarks:
        if (warning := f"Prometheus warns: {text}") not in context.warnings:
            context.warn(warning)
    return found
