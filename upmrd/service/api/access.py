"""Who is asking, and what they may reach. Every route that is not public depends on one rule from here."""

import hmac
from dataclasses import dataclass
from typing import Annotated, Literal, NoReturn

from fastapi import Depends, HTTPException, Request
from fastapi.security import APIKeyCookie, HTTPAuthorizationCredentials, HTTPBearer
from pydantic import SecretStr

from upmrd.service.api import sign_in
from upmrd.service.runtime import Runtime
from upmrd.store.tokens import digest

_bearer = HTTPBearer(auto_error=False, scheme_name="token", description="The operator's or a tenant's.")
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
    """A `reader` has signed in, or asks while reads are open. A `stranger` has a token that is no good."""

    role: Literal["operator", "tenant", "reader", "stranger", "nobody"]
    tenant: str | None = None

    @property
    def reads_all(self) -> bool:
        return self.role in ("operator", "reader")

    def own_or_named(self, named: str | None) -> str | None:
        """The refusal is the same whether or not the other tenant exists."""
        if self.tenant is not None and named not in (None, self.tenant):
            raise HTTPException(403, "a tenant's token reaches only its own records; leave `tenant` out")
        return self.tenant or named


def matches(secret: str | None, configured: SecretStr | None) -> bool:
    if secret is None or configured is None:
        return False
    return hmac.compare_digest(digest(secret), digest(configured.get_secret_value()))


def identify(runtime: Runtime, secret: str | None) -> Caller:
    """By the token alone."""
    if secret is None:
        return Caller("nobody")
    if matches(secret, runtime.settings.daemon.operator_token):
        return Caller("operator")
    if token := runtime.store().tokens.find(secret):
        return Caller(token.role, token.tenant)
    return Caller("stranger")


def identify_reader(runtime: Runtime, secret: str | None, cookie: str | None = None) -> Caller:
    caller = identify(runtime, secret)
    if caller.role in ("operator", "tenant"):
        return caller
    is_open = not runtime.store().tokens.tenants_have_had_any()
    if is_open or (cookie and sign_in.is_valid(cookie, _operator_digests(runtime))):
        return Caller("reader")
    return caller


def _operator_digests(runtime: Runtime) -> list[str]:
    token = runtime.settings.daemon.operator_token
    configured = [digest(token.get_secret_value())] if token else []
    return configured + runtime.store().tokens.operator_digests()


def refuse(caller: Caller, wanted: str) -> NoReturn:
    if caller.role == "tenant":
        raise HTTPException(403, f"a tenant's token does not reach this route; it needs {wanted}")
    cause = "that token is unknown or revoked" if caller.role == "stranger" else "no token was sent"
    message = f"{cause}; send {wanted} as `Authorization: Bearer TOKEN`"
    raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})


def _reader(runtime: Running, secret: Secret, cookie: SignIn) -> Caller:
    return identify_reader(runtime, secret, cookie)


def _writer(runtime: Running, secret: Secret) -> Caller:
    """The cookie is never looked at, so no other site can make a signed-in browser write."""
    caller = identify(runtime, secret)
    if caller.role in ("operator", "tenant"):
        return caller
    if not _operator_digests(runtime) and not runtime.store().tokens.tenants_have_had_any():
        raise HTTPException(403, f"writes are off until there is a token; {_MAKE_ONE}")
    return caller


Visitor = Annotated[Caller, Depends(_reader)]
_Writer = Annotated[Caller, Depends(_writer)]


async def operator_reads(caller: Visitor) -> None:
    if not caller.reads_all:
        refuse(caller, "the operator's token")


async def operator_writes(caller: _Writer) -> None:
    if caller.role != "operator":
        refuse(caller, "the operator's token")


def _tenant_or_operator(caller: Caller) -> Caller:
    if not caller.reads_all and caller.role != "tenant":
        refuse(caller, "your token")
    return caller


async def _tenant_reads(caller: Visitor) -> Caller:
    return _tenant_or_operator(caller)


async def _tenant_writes(caller: _Writer) -> Caller:
    return _tenant_or_operator(caller)


TenantReads = Annotated[Caller, Depends(_tenant_reads)]
TenantWrites = Annotated[Caller, Depends(_tenant_writes)]
