"""OpenADR 3.0 and 3.1: tokens, and the list of events page by page."""

import math
from collections.abc import Collection
from datetime import datetime
from typing import Any
from urllib.parse import urlencode

from upmrd.plugin import Context, SourceError
from upmrd.plugin.http import HttpError
from upmrd_openadr.events_3 import FirstSeen, order_of
from upmrd_openadr.options import OpenAdrOptions
from upmrd_openadr.orders import Order

_PAGE, _MOST_EVENTS, _MOST_READINGS = 50, 5000, 4
_RENEWED_AT_SHARE = 0.9


class Version3:
    def __init__(self, options: OpenAdrOptions) -> None:
        self._options, self._token, self._expires_at = options, "", -math.inf

    def orders(self, context: Context) -> list[Order]:
        listed, first_seen = self._steady_list(context.now), FirstSeen(context, self._options.url)
        orders = [order_of(key, one, self._options, first_seen, context) for key, one in listed.items()]
        first_seen.save()
        return list(filter(None, orders))

    def answer(self, declined: Collection[str]) -> None:
        """Version 3 has no opting in or out."""

    def _steady_list(self, now: datetime) -> dict[str, Any]:
        """An event that goes between two pages hides another, which would read as cancelled."""
        last: dict[str, Any] | None = None
        for _ in range(_MOST_READINGS):
            events, pages = self._all_pages(now)
            if pages <= 1 or (last is not None and events.keys() == last.keys()):
                return events
            last = events
        raise SourceError("the server's list of events kept changing while it was read")

    def _all_pages(self, now: datetime) -> tuple[dict[str, Any], int]:
        """A server may give fewer than were asked for, so only a page with nothing new is the end."""
        events: dict[str, Any] = {}
        skip = pages = 0
        query = {"limit": _PAGE, "active": "true"} | (
            {"programID": program} if (program := self._options.program) else {}
        )
        while skip <= _MOST_EVENTS:
            page = self._get(self._options.address(f"events?{urlencode(query | {'skip': skip})}"), now)
            if not isinstance(page, list) or not all(isinstance(one, dict) and one.get("id") for one in page):
                raise SourceError("the server sent something other than a list of events; check url")
            if not (new := {str(one["id"]): one for one in page if str(one["id"]) not in events}):
                return events, pages
            events, skip, pages = events | new, skip + len(page), pages + 1
        raise SourceError(f"the server lists more than {_MOST_EVENTS:,} events; choose some with program")

    def _get(self, url: str, now: datetime) -> Any:
        """A token may run out with no warning, as `expires_in` is optional."""
        options = self._options
        if not options.client_id:
            return options.send("GET", url, {}).json()
        if now.timestamp() < self._expires_at:
            try:
                return options.send("GET", url, {"Authorization": f"Bearer {self._token}"}).json()
            except HttpError as error:
                if not error.reply or error.reply.status not in (401, 403):
                    raise
        self._sign_in(now)
        return options.send("GET", url, {"Authorization": f"Bearer {self._token}"}).json()

    def _sign_in(self, now: datetime) -> None:
        options, self._expires_at = self._options, -math.inf
        assert options.client_secret
        secret = options.client_secret.get_secret_value()
        form = {"grant_type": "client_credentials", "client_id": options.client_id, "client_secret": secret}
        url = options.token_url or options.address("auth/token")
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        try:
            answer = options.send("POST", url, headers, urlencode(form).encode()).json()
        except HttpError as error:
            if not error.reply:
                raise
            raise SourceError(f"no token: {error}; check client_id, client_secret and token_url") from None
        if not isinstance(answer, dict) or not isinstance(token := answer.get("access_token"), str):
            raise SourceError("no token: the answer has no access_token; check token_url")
        seconds = answer.get("expires_in")
        self._token = token
        self._expires_at = now.timestamp() + (
            _RENEWED_AT_SHARE * seconds if isinstance(seconds, int) else math.inf
        )
