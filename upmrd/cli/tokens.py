"""`upmrd token`: make, list and revoke bearer tokens. A running daemon heeds each at once."""

from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.cli.options import DEFAULT_CONFIG, Config, Json, opened
from upmrd.cli.output import answer, print_warnings
from upmrd.model.errors import InputError

if TYPE_CHECKING:
    from upmrd.service.runtime import Runtime

app = typer.Typer(help="Make, list and revoke the API's tokens.", no_args_is_help=True)


@app.command()
def create(
    tenant: Annotated[str | None, typer.Argument(metavar="TENANT", help="Whose token it is.")] = None,
    operator: Annotated[bool, typer.Option("--operator", help="Make an operator's token instead.")] = False,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="Make one that reads all and writes nothing, as for Grafana.")
    ] = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Make a token and print it. Only its digest is stored, so it cannot be shown again."""
    from upmrd.offers.declarations import pools_of

    if (operator or read_only) == (tenant is not None):
        raise InputError("name a tenant or give --operator or --read-only, but not both")
    with opened(config) as runtime:
        if tenant is not None:
            pools_of(runtime.settings, tenant, None, suggest=True)
            print_warnings(_consequences(runtime))
        now = runtime.now().timestamp()
        token, secret = runtime.store().tokens.create(tenant, now, runtime.timezone, read_only=read_only)
    if not as_json:
        typer.echo(f"Token {token.id} is made. Keep it now: it is not shown again.", err=True)
    answer(token.model_dump() | {"token": secret}, as_json, secret)


@app.command("list")
def list_tokens(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """List the tokens that have been made, without their secrets."""
    from upmrd.report.parts import columns_text

    with opened(config) as runtime:
        tokens = runtime.store().tokens.listed(runtime.timezone)
    rows = [[str(one.id), one.role, one.tenant or "", one.created_at, one.revoked_at or ""] for one in tokens]
    table = columns_text(["Id", "Role", "Tenant", "Made", "Revoked"], rows, 5)
    answer(tokens, as_json, table if rows else "No token has been made.")


@app.command()
def revoke(
    number: Annotated[str, typer.Argument(metavar="ID", help="As `upmrd token list` shows it.")],
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Revoke a token for good. The tenant's declaration stands."""
    # Taken as text, since a usage error would repeat a token that was pasted in place of its id.
    is_id = number.isascii() and number.isdigit() and len(number) < 18
    with opened(config) as runtime:
        now = runtime.now().timestamp()
        token = runtime.store().tokens.revoke(int(number), now, runtime.timezone) if is_id else None
    if token is None:
        raise InputError("there is no token with that id; `upmrd token list` shows each one's")
    answer(token, as_json, f"Token {token.id}, of {token.tenant or 'the operator'}, is revoked.")


def _consequences(runtime: "Runtime") -> list[str]:
    tokens, said = runtime.store().tokens, []
    if not tokens.tenants_have_had_any():
        said.append(
            "from now on the page, the plan and the schedule need the operator's token or a read-only one, "
            "and /metrics leaves out money and tenants unless it is sent those or daemon.metrics_token"
        )
    if runtime.settings.daemon.operator_token is None and not tokens.operator_digests():
        said.append("the operator has no token; make one with `upmrd token create --operator`")
    if runtime.settings.pricing.undeclared == "predicted":
        said.append(
            "tenants that declare nothing have their work held as predicted, and their statements give their "
            'delay cost away; in production set pricing.undeclared = "never_deferred"'
        )
    return said
