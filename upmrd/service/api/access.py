"""Who is asking, and what they may reach. Every route that is not public depends on one rule from here."""

import hmac
import math
from dataclasses import dataclass
from typing import Annotated, Literal, NoReturn

from fastapi import Depends, HTTPException, Request
from fastapi.security import APIKeyCookie, HTTPAuthorizationCredentials, HTTPBearer

from upmrd.model.errors import TooOftenError
from upmrd.service.api import sign_in
from upmrd.service.api.attempts import Attempts
from upmrd.service.runtime import Runtime
from upmrd.store.tokens import digest

Role = Literal["operator", "tenant", "reader", "scraper", "stranger", "nobody"]

_bearer = HTTPBearer(
    auto_error=False, scheme_name="token", description="The operator's, a read-only one or a tenant's."
)
_cookie = APIKeyCookie(
    name=sign_in.COOKIE, auto_error=False, scheme_name="sign-in", description="From /sign-in. Opens reads."
)
_MAKE_ONE = "set daemon.operator_token, or make one with `upmrd token create --operator`"


async def _runtime(request: Request) -> Runtime:
    runtime: Runtime = request.app.state.runtime
    return runtime


async def _secret(sent: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]) -> str | None:
    return sent.credentials if sent else None


Running = Annotated[Runtime, Depends(_runtime)]
Secret = Annotated[str | None, Depends(_secret)]
SignIn = Annotated[str | None, Depends(_cookie)]


@dataclass(frozen=True)
class Caller:
    """A `reader` has a read-only token, has signed in, or asks while reads are open.

    A `scraper` has the metrics token. A `stranger` has one that is no good, or must first wait.
    """

    role: Role
    tenant: str | None = None
    token_id: int | None = None
    wait_seconds: int = 0

    @property
    def reads_all(self) -> bool:
        return self.role in ("operator", "reader")

    def own_or_named(self, named: str | None) -> str | None:
        """The refusal is the same whether or not the other tenant exists."""
        if self.tenant is not None and named not in (None, self.tenant):
            raise HTTPException(403, "a tenant's token reaches only its own records; leave `tenant` out")
        return self.tenant or named


@dataclass(frozen=True)
class Gate:
    """Tells who holds a token, for one request, and counts wrong ones against its address."""

    runtime: Runtime
    attempts: Attempts
    address: str

    def identify(self, secret: str | None) -> Caller:
        """By the token alone. One that upmrd made cannot be guessed, so it never has to wait."""
        if secret is None:
            return Caller("nobody")
        sent = digest(secret)
        for role, configured in _configured(self.runtime).items():
            if hmac.compare_digest(sent, configured) and self.attempts.admits(self.address, sent):
                return Caller(role)
        if token := self.runtime.store().tokens.find(secret):
            return Caller(token.role, token.tenant, token.id)
        return Caller("stranger", wait_seconds=self.attempts.note_failure(self.address, sent))

    def identify_typed(self, secret: str) -> Caller:
        """For a form, which takes no token at all from an address that must wait."""
        if wait_seconds := self.attempts.wait_seconds(self.address):
            return Caller("stranger", wait_seconds=wait_seconds)
        return self.identify(secret)

    def is_signed_in(self, cookie: str | None) -> bool:
        runtime = self.runtime
        return bool(
            cookie
            and sign_in.is_valid(cookie, _reading_digests(runtime), runtime.store().notes.signed_out.read())
        )

    def identify_reader(self, secret: str | None, cookie: str | None = None) -> Caller:
        caller = self.identify(secret)
        if caller.reads_all or caller.tenant is not None:
            return caller
        is_open = not self.runtime.store().tokens.tenants_have_had_any()
        if is_open or self.is_signed_in(cookie):
            return Caller("reader")
        return caller


async def _gate(request: Request, runtime: Running) -> Gate:
    return Gate(runtime, request.app.state.attempts, request.client.host if request.client else "")


Gated = Annotated[Gate, Depends(_gate)]


def _configured(runtime: Runtime) -> dict[Role, str]:
    """Their digests."""
    daemon = runtime.settings.daemon
    roles: tuple[Role, ...] = ("operator", "reader", "scraper")
    tokens = zip(roles, (daemon.operator_token, daemon.read_token, daemon.metrics_token), strict=True)
    return {role: digest(token.get_secret_value()) for role, token in tokens if token}


def _reading_digests(runtime: Runtime) -> list[str]:
    configured = [one for role, one in _configured(runtime).items() if role != "scraper"]
    return configured + runtime.store().tokens.operator_digests(read_only_too=True)


def too_many_failures(wait_seconds: int) -> TooOftenError:
    wait = f"try again in {math.ceil(wait_seconds / 60)} min"
    return TooOftenError(f"too many wrong tokens have come from this address; {wait}", wait_seconds)


def refuse(caller: Caller, wanted: str) -> NoReturn:
    if caller.wait_seconds:
        raise too_many_failures(caller.wait_seconds)
    if caller.role in ("tenant", "reader"):
        whose = "a tenant's" if caller.role == "tenant" else "a read-only"
        raise HTTPException(403, f"{whose} token does not reach this route; it needs {wanted}")
    causes = {"stranger": "that token is unknown or revoked", "scraper": "that token opens only /metrics"}
    message = (
        f"{causes.get(caller.role, 'no token was sent')}; send {wanted} as `Authorization: Bearer TOKEN`"
    )
    raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})


def _reader(gate: Gated, secret: Secret, cookie: SignIn) -> Caller:
    return gate.identify_reader(secret, cookie)


def _writer(gate: Gated, secret: Secret) -> Caller:
    """The cookie is never looked at, so no other site can make a signed-in browser write."""
    caller, runtime = gate.identify(secret), gate.runtime
    if caller.role in ("operator", "tenant"):
        return caller
    tokens = runtime.store().tokens
    if not (
        runtime.settings.daemon.operator_token or tokens.operator_digests() or tokens.tenants_have_had_any()
    ):
        raise HTTPException(403, f"writes are off until there is a token; {_MAKE_ONE}")
    return caller


Visitor = Annotated[Caller, Depends(_reader)]
_Writer = Annotated[Caller, Depends(_writer)]


async def _operator_reads(caller: Visitor) -> None:
    if not caller.reads_all:
        refuse(caller, "the operator's token")


async def _operator_writes(caller: _Writer) -> None:
    if caller.role != "operator":
        refuse(caller, "the operator's token")


async def _tenant_reads(caller: Visitor) -> Caller:
    if not caller.reads_all and caller.role != "tenant":
        refuse(caller, "your token")
    return caller


async def _tenant_writes(caller: _Writer) -> Caller:
    if caller.role not in ("operator", "tenant"):
        refuse(caller, "the tenant's token or the operator's")
    return caller


OPERATOR_READS, OPERATOR_WRITES = [Depends(_operator_reads)], [Depends(_operator_writes)]
TenantReads = Annotated[Caller, Depends(_tenant_reads)]
TenantWrites = Annotated[Caller, Depends(_tenant_writes)]
