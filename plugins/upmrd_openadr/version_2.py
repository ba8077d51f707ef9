"""OpenADR 2.0b, pulled over HTTP. `openleadr` writes and signs the messages.

Its own client keeps events in memory and answers before they are stored, so the exchange is made here.
"""

import logging
from collections.abc import Collection
from uuid import uuid4
from xml.etree.ElementTree import Element, ParseError, fromstring
from xml.sax.saxutils import escape

from openleadr.messaging import create_message

from upmrd.plugin import Context, InputError, SourceError
from upmrd_openadr.events_2 import every, order_of, text
from upmrd_openadr.options import OpenAdrOptions
from upmrd_openadr.orders import Order, shown

_OK = {"response_code": 200, "response_description": "OK"}
_MOST_POLLS = 20
_UNKNOWN_SITE = "452", "463"
logging.getLogger("openleadr").setLevel(logging.ERROR)


class Version2:
    """Each list of events that the server sends is whole. It is asked for again after any failure."""

    def __init__(self, options: OpenAdrOptions) -> None:
        self._options, self._ven_id = options, ""
        self._listed: Element | None = None
        self._followed: set[str] = set()
        self._answered: set[tuple[str, str, str]] = set()

    def orders(self, context: Context) -> list[Order]:
        listed, self._listed = self._listed, None
        self._listed = listed = self._caught_up(listed)
        found = (order_of(one, self._ven_id, self._options, context) for one in every(listed, "oadrEvent"))
        orders = list(filter(None, found))
        self._followed = {one.id for one in orders}
        return orders

    def answer(self, declined: Collection[str]) -> None:
        """A cancellation is confirmed by opting in to it."""
        listed, answers = self._listed, set()
        assert listed is not None
        for event in every(listed, "oadrEvent"):
            key, is_over = text(event, "eventID"), text(event, "eventStatus") in ("cancelled", "completed")
            if text(event, "oadrResponseRequired") == "always":
                is_in = is_over or (key in self._followed and key not in declined)
                answers.add((key, text(event, "modificationNumber"), "optIn" if is_in else "optOut"))
        common = _response_to(listed)
        responses = [
            common | {"event_id": escape(key), "modification_number": escape(number), "opt_type": choice}
            for key, number, choice in sorted(answers - self._answered)
        ]
        if responses:
            self._listed = None
            self._send("EiEvent", "oadrCreatedEvent", response=common, event_responses=responses)
        self._listed, self._answered = listed, answers

    def _caught_up(self, listed: Element | None) -> Element:
        """The latest message that lists the events."""
        for _ in range(_MOST_POLLS):
            if not self._ven_id:
                listed = None
                self._register()
            reply = self._send(
                *(("EiEvent", "oadrRequestEvent") if listed is None else ("OadrPoll", "oadrPoll"))
            )
            kind, response = reply.tag.rpartition("}")[2], _response_to(reply)
            if kind == "oadrDistributeEvent" or (listed is None and kind == "oadrResponse"):
                return reply
            if kind == "oadrRequestReregistration":
                self._send("EiRegisterParty", "oadrResponse", response=response)
                self._ven_id = ""
            elif kind == "oadrCancelPartyRegistration":
                self._send("EiRegisterParty", "oadrCanceledPartyRegistration", response=response)
                self._ven_id = ""
                raise SourceError("the server has cancelled the registration; ask its operator")
            elif kind == "oadrRegisterReport":
                self._send("EiReport", "oadrRegisteredReport", response=response, report_requests=[])
            elif listed is not None:
                return listed
        raise SourceError(f"the server sent {_MOST_POLLS} messages and no events; ask its operator")

    def _register(self) -> None:
        options, self._answered = self._options, set()
        party = {
            "ven_name": options.ven_name,
            "ven_id": options.ven_id,
            "xml_signature": options.sign_messages,
        }
        profile = {"profile_name": "2.0b", "transport_name": "simpleHttp", "transport_address": ""}
        how = {"http_pull_model": True, "report_only": False}
        reply = self._send("EiRegisterParty", "oadrCreatePartyRegistration", **party, **profile, **how)
        if not (text(reply, "venID") and text(reply, "registrationID")):
            raise SourceError(
                "the server did not accept the registration; check ven_name and the certificate"
            )
        self._ven_id = text(reply, "venID")
        self._send("EiReport", "oadrRegisterReport", reports=[], report_request_id=0)

    def _send(self, service: str, kind: str, **payload: object) -> Element:
        options = self._options
        body = self._message(kind, {"request_id": uuid4().hex, "ven_id": escape(self._ven_id)} | payload)
        reply = options.send("POST", options.address(service), {"Content-Type": "application/xml"}, body)
        if not reply.body.strip() and kind not in ("oadrRequestEvent", "oadrPoll"):
            return Element("")
        try:
            message = every(fromstring(reply.body), "oadrSignedObject")[0][0]
        except (ParseError, LookupError, ValueError):
            raise SourceError(f"{reply.origin} sent something that is not OpenADR 2.0b; check url") from None
        if (code := text(message, "eiResponse", "responseCode")) not in ("", "200"):
            self._ven_id *= code not in _UNKNOWN_SITE
            raise SourceError(f"{reply.origin} answered {kind} with OpenADR's error {shown(code)}")
        return message

    def _message(self, kind: str, payload: dict[str, object]) -> bytes:
        cert, key = self._options.cert_file, self._options.key_file
        if not (self._options.sign_messages and cert and key):
            return str(create_message(kind, **payload)).encode()
        try:
            return str(create_message(kind, cert.read_bytes(), key.read_bytes(), **payload)).encode()
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read: {error.strerror}") from None
        except (ValueError, TypeError, NameError):  # The last is how the library meets a file with no key.
            raise InputError(
                f"{cert} and {key}: are not a PEM certificate and its key, with no passphrase"
            ) from None


def _response_to(message: Element) -> dict[str, object]:
    return _OK | {"request_id": escape(message.findtext("{*}requestID") or "")}
