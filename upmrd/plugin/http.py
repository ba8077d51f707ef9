"""HTTP for plugins: a deadline, a size limit, bounded retries, and errors that give away no credentials."""

import json
import logging
import os
import ssl
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from datetime import UTC
from email.utils import parsedate_to_datetime
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, SecretStr

from upmrd.model.errors import InputError, SourceError
from upmrd.plugin.proxies import proxy_for

__all__ = ["HttpError", "NoReplyError", "Reply", "ReplyTooLargeError", "SecretUrl", "Url", "fetch"]

_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_FIRST_PAUSE_SECONDS = 0.5


def _web_address(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or not url.isprintable() or " " in url:
        raise ValueError("should be an address such as https://host:port/path")
    return url


def _public_address(url: str) -> str:
    if "@" in urlsplit(_web_address(url)).netloc:
        raise ValueError("should hold no user name or password; give them in their own options")
    return url


Url = Annotated[str, AfterValidator(_public_address)]
"""An option that holds an http or https address without credentials."""

SecretUrl = Annotated[SecretStr, AfterValidator(lambda url: SecretStr(_web_address(url.get_secret_value())))]
"""An option that holds an address which may itself be a credential."""


@dataclass(frozen=True)
class Reply:
    """`origin` is the scheme, host and port, which are fit to show. Header names are in lower case."""

    origin: str
    status: int
    headers: Mapping[str, str]
    body: bytes

    def json(self) -> Any:
        """The body as JSON, or an HttpError."""
        try:
            return json.loads(self.body)
        except (ValueError, RecursionError):
            sent = "a web page" if self.body.lstrip().startswith(b"<") else "something else"
            raise HttpError(f"{self.origin} sent {sent} where JSON was expected", self) from None

    @property
    def retry_after_seconds(self) -> float:
        """How long the server asked to be left alone; 0 if it did not."""
        given = self.headers.get("retry-after", "")
        if given.isdecimal():
            return float(given)
        try:
            until = parsedate_to_datetime(given)
        except (ValueError, OverflowError):
            return 0.0
        return max(0.0, until.replace(tzinfo=until.tzinfo or UTC).timestamp() - time.time())


class HttpError(SourceError):
    """A request failed. `reply` is what the server sent, if it sent a whole one."""

    def __init__(self, message: str, reply: Reply | None = None) -> None:
        super().__init__(message)
        self.reply = reply


class NoReplyError(HttpError):
    """The server could not be reached, broke off or, if `timed_out`, was too slow."""

    def __init__(self, message: str, *, timed_out: bool = False) -> None:
        super().__init__(message)
        self.timed_out = timed_out


class ReplyTooLargeError(HttpError):
    """The reply passed `max_bytes`, once decompressed."""


def fetch(
    method: str,
    url: str,
    *,
    headers: Mapping[str, str] | None = None,
    body: bytes | None = None,
    timeout_seconds: float = 30,
    retries: int = 0,
    max_bytes: int = 16 * 2**20,
    ca_file: Path | None = None,
    client_cert: tuple[Path, Path] | None = None,
) -> Reply:
    """A reply with a 2xx status, or an HttpError.

    `timeout_seconds` covers everything from the name look-up to the last byte, retries included. A broken
    connection or a status such as 429 or 503 is retried after a doubling pause or the server's Retry-After,
    whichever is longer, unless that would pass the deadline. Redirects are not followed, so credentials go
    only to `url`. `ca_file` replaces the usual certificate authorities, which are the system's and certifi's.
    `client_cert` is a certificate's file and its key's, for a server that asks for one.
    """
    request = _Request(method, url, headers or {}, body, timeout_seconds, max_bytes, ca_file, client_cert)
    deadline = time.monotonic() + timeout_seconds
    attempt = 0
    while True:
        try:
            return _successful(_before_deadline(request, deadline))
        except HttpError as error:
            reply = error.reply
            may_pass = reply.status in _PASSING_STATUSES if reply else isinstance(error, NoReplyError)
            pause = max(_FIRST_PAUSE_SECONDS * 2**attempt, reply.retry_after_seconds if reply else 0)
            if not may_pass or attempt >= retries or time.monotonic() + pause >= deadline:
                raise
        time.sleep(pause)
        attempt += 1


@dataclass(frozen=True, repr=False)
class _Request:
    method: str
    url: str
    headers: Mapping[str, str]
    body: bytes | None
    timeout_seconds: float
    max_bytes: int
    ca_file: Path | None
    client_cert: tuple[Path, Path] | None

    @property
    def origin(self) -> str:
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"

    def too_slow(self) -> NoReplyError:
        return NoReplyError(
            f"{self.origin} did not answer within {self.timeout_seconds:.3g} s", timed_out=True
        )


def _successful(reply: Reply) -> Reply:
    if 200 <= reply.status < 300:
        return reply
    # The server's own words are left out, as they may repeat the request's credentials.
    phrase = next((f" {status.phrase}" for status in HTTPStatus if status == reply.status), "")
    advice = ""
    if 300 <= reply.status < 400:
        advice = "; redirects are not followed, so give the final address"
    elif reply.retry_after_seconds:
        advice = f" and asked for a pause of {reply.retry_after_seconds:.0f} s"
    raise HttpError(f"{reply.origin} answered {reply.status}{phrase}{advice}", reply)


def _before_deadline(request: _Request, deadline: float) -> Reply:
    """httpx times each read rather than the whole, and not the name look-up, so it runs in a thread."""
    outcome: Future[Reply] = Future()

    def run() -> None:
        try:
            outcome.set_result(_exchange(request, deadline))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="upmrd http", daemon=True).start()
    try:
        return outcome.result(timeout=deadline - time.monotonic())
    except TimeoutError:
        raise request.too_slow() from None


def _exchange(request: _Request, deadline: float) -> Reply:
    import httpx
    import socksio

    # httpx logs every address in full, and an address may be a secret.
    logging.getLogger("httpx").setLevel(logging.WARNING)
    origin, address = request.origin, proxy_for(request.url)
    try:
        proxy_trust = _usual_authorities() if address and address.lower().startswith("https:") else None
        with (
            httpx.Client(
                verify=_with_client_cert(_trusted(request), request),
                timeout=request.timeout_seconds,
                proxy=httpx.Proxy(address, ssl_context=proxy_trust) if address else None,
                trust_env=False,
                headers={"User-Agent": "upmrd"},
            ) as client,
            client.stream(
                request.method,
                request.url,
                headers=request.headers,
                content=request.body,
                extensions={"trace": partial(_never_send_late, request, deadline)},
            ) as response,
        ):
            body = bytearray()
            for chunk in response.iter_bytes():
                body += chunk
                if len(body) > request.max_bytes:
                    raise ReplyTooLargeError(
                        f"{origin} sent more than the limit of {request.max_bytes:,} bytes"
                    )
                if time.monotonic() > deadline:
                    raise request.too_slow()
            return Reply(origin, response.status_code, dict(response.headers), bytes(body))
    except httpx.TimeoutException:
        raise request.too_slow() from None
    except (httpx.ConnectError, httpx.ProxyError) as error:
        raise NoReplyError(
            f"cannot connect to {origin}{' through the proxy' * bool(address)}: {error}"
        ) from None
    except (httpx.LocalProtocolError, httpx.InvalidURL, httpx.UnsupportedProtocol, UnicodeError):
        raise InputError(
            f"cannot send to {origin}: the address, a header or a token holds a character that HTTP forbids"
        ) from None
    except (httpx.HTTPError, socksio.SOCKSError) as error:
        raise NoReplyError(f"{origin} broke off or garbled its reply ({type(error).__name__})") from None


def _never_send_late(request: _Request, deadline: float, step: str, _details: object) -> None:
    """A request that the caller has given up on must not overtake the caller's next one."""
    if step.endswith("send_request_headers.started") and time.monotonic() > deadline:
        raise request.too_slow()


def _with_client_cert(context: ssl.SSLContext, request: _Request) -> ssl.SSLContext:
    if request.client_cert:
        files = " and ".join(map(str, request.client_cert))
        try:
            context.load_cert_chain(*request.client_cert, password="")  # Or OpenSSL would prompt for one.
        except ssl.SSLError:
            raise InputError(f"{files}: are not a PEM certificate and its key, with no passphrase") from None
        except OSError as error:
            raise InputError(f"{files}: cannot be read: {error.strerror}") from None
    return context


def _trusted(request: _Request) -> ssl.SSLContext:
    if request.ca_file is None:
        # Loading the usual authorities takes longer than a whole request to a local server.
        is_secure = urlsplit(request.url).scheme == "https"
        return _usual_authorities() if is_secure else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        return ssl.create_default_context(cafile=request.ca_file)
    except ssl.SSLError:
        raise InputError(f"{request.ca_file}: holds no certificate; give the authority's PEM file") from None
    except OSError as error:
        raise InputError(f"{request.ca_file}: cannot be read: {error.strerror}") from None


def _usual_authorities() -> ssl.SSLContext:
    """certifi's serve on a system that has none, unless the environment says which to trust."""
    import certifi

    context = ssl.create_default_context()
    if not (os.environ.get("SSL_CERT_FILE") or os.environ.get("SSL_CERT_DIR")):
        context.load_verify_locations(certifi.where())
    return context
