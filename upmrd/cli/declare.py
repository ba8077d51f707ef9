"""`upmrd card` and `upmrd declare`: the published offer, and tenants' answers to it."""

from typing import Annotated

import typer

from upmrd.cli import common
from upmrd.cli.state import opened, say
from upmrd.model.errors import InputError


def card(config: common.Config = common.DEFAULT_CONFIG, as_json: common.Json = False) -> None:
    """Show the published rate cards of this cycle and the next."""
    from upmrd.contracts.cards import public_cards
    from upmrd.report.tenants import cards_text

    with opened(config) as state:
        cards = public_cards(state.store, state.now)
    common.print_json(cards) if as_json else say(cards_text(cards))


def declare(
    tenant: Annotated[
        str | None, typer.Argument(metavar="[TENANT]", help="Without one, every tenant is listed.")
    ] = None,
    hours: Annotated[
        float | None,
        typer.Argument(metavar="[HOURS]", help="The deadline. Without one, the tenant's history is shown."),
    ] = None,
    withdraw: Annotated[bool, typer.Option("--withdraw", help="Withdraw the tenant's declaration.")] = False,
    config: common.Config = common.DEFAULT_CONFIG,
    as_json: common.Json = False,
) -> None:
    """Declare a deadline for a tenant, withdraw one, or show what has been declared."""
    from upmrd.contracts.declarations import Declarations
    from upmrd.report.tenants import everyone_text, participation_text

    if withdraw and (tenant is None or hours is not None):
        raise InputError("--withdraw: name a tenant and give no hours, as in `upmrd declare NAME --withdraw`")
    with opened(config) as state:
        declarations = Declarations(state.settings, state.roster, state.store, state.now)
        if tenant is None:
            everyone = declarations.everyone()
            return common.print_json(everyone) if as_json else say(everyone_text(everyone))
        if withdraw or hours is not None:
            participation = declarations.declare(tenant, hours, "operator")
        else:
            participation = declarations.participation(tenant, for_operator=True)
    return common.print_json(participation) if as_json else say(participation_text(participation))
