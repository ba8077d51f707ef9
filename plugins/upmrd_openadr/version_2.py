"""OpenADR 2.0b, pulled over HTTP. `openleadr` writes and reads the messages.

Its own client keeps events in memory and answers before they are stored, so the exchange is made here.
"""

import logging
import math
from collections.abc import Collection, Iterator
from datetime import datetime
from typing import Any
from uuid import uuid4
from xml.sax.saxutils import escape

from openleadr.messaging import create_message, parse_message

from upmrd.plugin import Context, InputError, SourceError
from upmrd_openadr.options import OpenAdrOptions
from upmrd_openadr.orders import Order, Step, shown

Payload = dict[str, Any]
"""A message, as `openleadr` gives it."""

_OK: Payload = {"response_code": 200, "response_description": "OK"}
_MOST_POLLS = 20
_PREFIXES = {"none": "", "k": "k", "M": "m"}
logging.getLogger("openleadr").setLevel(logging.ERROR)


class Version2:
    """Each list of events that the server sends is whole. It is asked for again after any failure."""

    def __init__(self, options: OpenAdrOptions) -> None:
        self._options, self._ven_id = options, ""
        self._events: list[Payload] | None = None
        self._request_id = ""
        self._followed: set[str] = set()
        self._answered: set[tuple[str, int, str]] = set()

    def orders(self, context: Context) -> list[Order]:
        try:
            self._catch_up()
        except SourceError:
            self._events = None
            raise
        orders = [self._order(one, context) for one in self._events or ()]
        self._followed = {one.id for one in orders if one}
        return list(filter(None, orders))

    def answer(self, declined: Collection[str]) -> None:
        """A cancellation is confirmed by opting in to it."""
        answers = set()
        for event in self._events or ():
            about = event["event_descriptor"]
            key, is_over = str(about["event_id"]), about.get("event_status") in ("cancelled", "completed")
            if event.get("response_required") == "always":
                is_in = is_over or (key in self._followed and key not in declined)
                answers.add((key, about.get("modification_number", 0), "optIn" if is_in else "optOut"))
        common = _OK | {"request_id": escape(self._request_id)}
        responses = [
            common | {"event_id": escape(key), "modification_number": number, "opt_type": choice}
            for key, number, choice in sorted(answers - self._answered)
        ]
        if responses:
            try:
                self._send("EiEvent", "oadrCreatedEvent", response=common, event_responses=responses)
            except SourceError:
                self._events = None
                raise
        self._answered = answers

    def _catch_up(self) -> None:
        for _ in range(_MOST_POLLS):
            if not self._ven_id:
                self._register()
            is_asking = self._events is None
            kind, reply = self._send(
                *(("EiEvent", "oadrRequestEvent") if is_asking else ("OadrPoll", "oadrPoll"))
            )
            response = _OK | {"request_id": escape(str(reply.get("request_id") or ""))}
            if kind == "oadrDistributeEvent" or (is_asking and kind == "oadrResponse"):
                self._events, self._request_id = reply.get("events") or [], str(reply.get("request_id") or "")
                if not all("event_id" in one.get("event_descriptor", ()) for one in self._events):
                    raise SourceError("the server sent an event with no id")
                return
            if kind == "oadrRequestReregistration":
                self._send("EiRegisterParty", "oadrResponse", response=response)
                self._ven_id = ""
            elif kind == "oadrCancelPartyRegistration":
                self._send("EiRegisterParty", "oadrCanceledPartyRegistration", response=response)
                self._ven_id = ""
                raise SourceError("the server has cancelled the registration; ask its operator")
            elif kind == "oadrRegisterReport":
                self._send("EiReport", "oadrRegisteredReport", response=response, report_requests=[])
            else:
                return
        raise SourceError(f"the server sent {_MOST_POLLS} messages and no events; ask its operator")

    def _register(self) -> None:
        options, self._events, self._answered = self._options, None, set()
        party = {
            "ven_name": options.ven_name,
            "ven_id": options.ven_id,
            "xml_signature": options.sign_messages,
        }
        profile = {"profile_name": "2.0b", "transport_name": "simpleHttp", "transport_address": ""}
        how = {"http_pull_model": True, "report_only": False}
        reply = self._send("EiRegisterParty", "oadrCreatePartyRegistration", **party, **profile, **how)[1]
        if not (reply.get("ven_id") and reply.get("registration_id")):
            raise SourceError(
                "the server did not accept the registration; check ven_name and the certificate"
            )
        self._ven_id = str(reply["ven_id"])
        self._send("EiReport", "oadrRegisterReport", reports=[], report_request_id=0)

    def _send(self, service: str, kind: str, **payload: Any) -> tuple[str, Payload]:
        options = self._options
        payload = {"request_id": uuid4().hex, "ven_id": escape(self._ven_id)} | payload
        try:
            if options.sign_messages and options.cert_file and options.key_file:
                payload |= {"cert": options.cert_file.read_bytes(), "key": options.key_file.read_bytes()}
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read: {error.strerror}") from None
        body = create_message(kind, **payload).encode()
        reply = options.send("POST", options.address(service), {"Content-Type": "application/xml"}, body)
        if not reply.body.strip() and kind not in ("oadrRequestEvent", "oadrPoll"):
            return "", {}
        try:
            answer_kind, answer = parse_message(reply.body)
            code = int((answer.get("response") or _OK)["response_code"])
        except Exception:  # The library raises whatever a strange document runs into.
            raise SourceError(f"{reply.origin} sent something that is not OpenADR 2.0b; check url") from None
        if code != 200:
            self._ven_id = self._ven_id * (code not in (452, 463))  # It no longer knows the site.
            raise SourceError(f"{reply.origin} answered {kind} with OpenADR's error {code}")
        return answer_kind, answer

    def _order(self, event: Payload, context: Context) -> Order | None:
        """None for one that is off, or is not for this site."""
        about, options = event["event_descriptor"], self._options
        key, program = str(about["event_id"]), str(about.get("market_context") or "")
        ven_ids = [str(one["ven_id"]) for one in event.get("targets") or () if "ven_id" in one]
        if about.get("event_status") == "cancelled" or options.program not in (None, program):
            return None
        if ven_ids and self._ven_id not in ven_ids:
            return None
        if about.get("test_event") not in (None, False, "false") and not options.follow_tests:
            context.warn(
                f"event {shown(key)} is a test, and is declined; follow_tests = true would follow it"
            )
            return None
        try:
            steps = tuple(_steps(event))
            priority = float(about.get("priority") or math.inf)  # In 2.0b, 0 is the lowest.
        except (KeyError, TypeError, ValueError, AttributeError):
            return Order(key, fault="its times or values are missing or unreadable")
        if not steps:
            context.warn(f"event {shown(key)} holds no simple level or load setpoint, and is declined")
            return None
        if (
            about.get("event_status") == "completed"
            and max(one.stop for one in steps) > context.now.timestamp()
        ):
            return None
        return Order(key, steps, program, priority)


def _steps(event: Payload) -> Iterator[Step]:
    """An interval with no start follows the last. An event of no length has no end."""
    period = event["active_period"]
    for signal in event["event_signals"]:
        name, start = str(signal["signal_name"]).upper(), _seconds(period["dtstart"])
        if name == "SIMPLE" or (name, signal.get("signal_type")) == ("LOAD_DISPATCH", "setpoint"):
            measure = signal.get("measurement") or {}
            scale = measure.get("scale", "none")
            unit = f"{_PREFIXES.get(scale, f'{scale} ')}{measure['unit']}" if measure else None
            for interval in signal["intervals"]:
                start = _seconds(interval["dtstart"]) if interval.get("dtstart") else start
                seconds = (interval.get("duration") or period["duration"]).total_seconds()
                stop, value = start + (seconds or math.inf), float(interval["signal_payload"])
                yield Step(start, stop, "level" if name == "SIMPLE" else "limit", value, unit)
                start = stop


def _seconds(time: datetime) -> float:
    if time.tzinfo is None:
        raise ValueError
    return time.timestamp()
