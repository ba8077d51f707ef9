"""`upmrd token`: make, list and revoke bearer tokens. A running daemon heeds each at once."""

from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.cli import common
from upmrd.cli.state import State, opened, say
from upmrd.model.errors import InputError

if TYPE_CHECKING:
    from upmrd.records.listings import TokenListing
    from upmrd.store.tokens import Token

app = typer.Typer(help="Make, list and revoke the API's tokens.", no_args_is_help=True)


@app.command()
def create(
    tenant: Annotated[str | None, typer.Argument(metavar="[TENANT]", help="Whose token it is.")] = None,
    operator: Annotated[bool, typer.Option("--operator", help="Make an operator's token instead.")] = False,
    config: common.Config = common.DEFAULT_CONFIG,
    as_json: common.Json = False,
) -> None:
    """Make a token and print it. Only its digest is stored, so it cannot be shown again."""
    from upmrd.contracts.declarations import tenant_number

    if operator == (tenant is not None):
        raise InputError("name a tenant or give --operator, but not both")
    with opened(config) as state:
        if tenant is not None:
            tenant_number(state.roster, tenant, suggest=True)
            common.print_warnings(_consequences(state))
        token, secret = state.store.tokens.create(tenant, state.now.timestamp())
    if as_json:
        common.print_json(_described(token, state).model_dump() | {"token": secret})
    else:
        typer.echo(f"Token {token.id} is made. Keep it now: it is not shown again.", err=True)
        print(secret)


@app.command("list")
def list_tokens(config: common.Config = common.DEFAULT_CONFIG, as_json: common.Json = False) -> None:
    """List the tokens that have been made, without their secrets."""
    from upmrd.report.parts import columns_text

    with opened(config) as state:
        tokens = [_described(token, state) for token in state.store.tokens.listed()]
    if as_json:
        common.print_json(tokens)
        return
    rows = [[str(one.id), one.role, one.tenant or "", one.created_at, one.revoked_at or ""] for one in tokens]
    say(
        columns_text(["Id", "Role", "Tenant", "Made", "Revoked"], rows, 5)
        if rows
        else "No token has been made."
    )


@app.command()
def revoke(
    number: Annotated[str, typer.Argument(metavar="ID", help="As `upmrd token list` shows it.")],
    config: common.Config = common.DEFAULT_CONFIG,
    as_json: common.Json = False,
) -> None:
    """Revoke a token for good. The tenant's declaration stands."""
    # Taken as text, since a usage error would repeat a token that was pasted in place of its id.
    is_id = number.isascii() and number.isdigit() and len(number) < 18
    with opened(config) as state:
        token = state.store.tokens.revoke(int(number), state.now.timestamp()) if is_id else None
    if token is None:
        raise InputError("there is no token with that id; `upmrd token list` shows each one's")
    if as_json:
        common.print_json(_described(token, state))
    else:
        say(f"Token {token.id}, of {token.tenant or 'the operator'}, is revoked.")


def _consequences(state: State) -> list[str]:
    tokens, said = state.store.tokens, []
    if not tokens.tenants_have_had_any():
        said.append(
            "from now on the page, the plan and the schedule need the operator's token, and /metrics leaves "
            "out money and tenants unless it is sent that or daemon.metrics_token"
        )
    if state.settings.daemon.operator_token is None and not tokens.operator_digests():
        said.append("the operator has no token; make one with `upmrd token create --operator`")
    if state.settings.pricing.undeclared == "predicted":
        said.append(
            "tenants that declare nothing are deferred as predicted, and their statements give their "
            'loss_per_hour away; in production set pricing.undeclared = "never_deferred"'
        )
    return said


def _described(token: "Token", state: State) -> "TokenListing":
    from upmrd.model.times import local_time
    from upmrd.records.listings import TokenListing

    return TokenListing(
        id=token.id,
        role="operator" if token.tenant is None else "tenant",
        tenant=token.tenant,
        created_at=local_time(token.created_at, state.timezone),
        revoked_at=None if token.revoked_at is None else local_time(token.revoked_at, state.timezone),
    )
