"""`upmrd card` and `upmrd declare`: the rate cards, and tenants' answers to them."""

from typing import Annotated

import typer

from upmrd.cli.options import DEFAULT_CONFIG, Config, Json, opened
from upmrd.cli.output import answer
from upmrd.model.errors import InputError


def card(config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """Show the published rate cards of this cycle and the next."""
    from upmrd.offers.published import public_cards
    from upmrd.report.tenants import cards_text

    with opened(config) as runtime:
        answer(public_cards(runtime.agreements(), runtime.now()), as_json, cards_text)


def declare(
    tenant: Annotated[
        str | None, typer.Argument(metavar="TENANT", help="Without one, every tenant is listed.")
    ] = None,
    hours: Annotated[
        float | None,
        typer.Argument(metavar="HOURS", help="The deadline. Without one, the tenant's history is shown."),
    ] = None,
    withdraw: Annotated[bool, typer.Option("--withdraw", help="Withdraw the tenant's declaration.")] = False,
    pause: Annotated[
        bool, typer.Option("--pause", help="The tenant also agrees to pauses of running jobs.")
    ] = False,
    pool: Annotated[
        str | None, typer.Option(metavar="NAME", help="For a tenant that uses several pools.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only say what the change would take off the reward.")
    ] = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Declare a deadline for a tenant, withdraw one, or show what has been declared."""
    from upmrd.report.tenants import cost_sentence, everyone_text, participation_text

    if withdraw and (tenant is None or hours is not None):
        raise InputError("--withdraw: name a tenant and give no hours, as in `upmrd declare NAME --withdraw`")
    if pause and not hours:
        raise InputError(
            "--pause: pauses count against a deadline; give one, as in `upmrd declare NAME 8 --pause`"
        )
    with opened(config) as runtime:
        declarations = runtime.declarations()
        if tenant is None:
            listed = [one for one in declarations.everyone() if pool in (None, one.pool)]
            answer(listed, as_json, everyone_text)
        elif not withdraw and hours is None:
            answer(declarations.participation(tenant, pool, for_operator=True), as_json, participation_text)
        elif dry_run:
            answer(declarations.preview(tenant, hours, pool, for_operator=True), as_json, cost_sentence)
        else:
            declared = declarations.declare(tenant, hours, "operator", pool, pause=pause)
            answer(declared, as_json, participation_text)
