"""`upmrd card` and `upmrd declare`: the published offer, and tenants' answers to it."""

from typing import Annotated, Any

import typer

from upmrd.cli import common
from upmrd.cli.state import opened, say, table
from upmrd.model.errors import InputError

Document = dict[str, Any]


def card(config: common.Config = common.DEFAULT_CONFIG, as_json: common.Json = False) -> None:
    """Show the published rate cards of this cycle and the next."""
    from upmrd.contracts.declarations import public_cards

    with opened(config) as state:
        cards = public_cards(state.store, state.now)
    if as_json:
        common.print_json(cards)
    else:
        say(*_card_lines("This cycle", cards["current"]), "", *_card_lines("Next cycle", cards["next"]))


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

    if withdraw and (tenant is None or hours is not None):
        raise InputError("--withdraw: name a tenant and give no hours, as in `upmrd declare NAME --withdraw`")
    with opened(config) as state:
        declaring = Declarations(state.settings, state.roster, state.store, state.now)
        if tenant is None:
            everyone = declaring.everyone()
            return common.print_json(everyone) if as_json else say(_everyone_table(everyone))
        if withdraw or hours is not None:
            standing = declaring.declare(tenant, hours, "operator")
        else:
            standing = declaring.standing(tenant, for_operator=True)
    return common.print_json(standing) if as_json else say(*_standing_lines(standing))


def _card_lines(title: str, card: Document | None) -> list[str]:
    from upmrd.report.offers import card_table
    from upmrd.report.parts import hours, period, rate

    if card is None:
        return [f"{title}: no card is published yet."]
    heading, items = f"{title}, {period(card['cycle'])}", card_table(card)
    if items is None:
        return [f"{heading}: no reward is offered."]
    lines = [
        heading,
        f"Rewards are in {card['currency']} for each {card['requests_per_unit']:,.12g} requests.",
    ]
    if factor := card["reward_factor"]:
        longest = hours(card["max_deadline_hours"])
        lines.append(f"Any deadline up to {longest} earns {rate(factor)} x ln(1 + hours).")
    return [*lines, table(items.headings, [row.cells for row in items.rows])]


def _standing_lines(standing: Document) -> list[str]:
    from upmrd.report.parts import hours, rate

    name, loss = standing["tenant"], standing["loss_per_hour"]
    if standing["basis"] == "declared":
        lines = [
            f"{name} grants {hours(standing['deadline_hours'])}, for work from {standing['counts_from']}."
        ]
    else:
        fate = "its terms are predicted" if standing["basis"] == "predicted" else "it is never deferred"
        lines = [f"{name} has no declaration, so {fate}."]
    for title, key in (("This", "earns"), ("Next", "earns_next_cycle")):
        if earns := standing[key]:
            lines.append(
                f"{title} cycle's card uses {hours(earns['deadline_hours'])} and pays "
                f"{rate(earns['reward_per_unit'])} {earns['currency']} for each "
                f"{earns['requests_per_unit']:,.12g} requests."
            )
    if loss["revealed"]:
        lines.append(
            f"The choice reveals a loss_per_hour of {_revealed(loss)}; the configuration has "
            f"{_configured(loss)}, which is {'OUTSIDE' if loss['outside'] else 'within'} that range."
        )
    rows = [
        [one["declared_at"], one["declared_by"], one["counts_from"], _granted(one, "withdrawn")]
        for one in standing["history"]
    ]
    return [*lines, "", table(["Declared", "By", "Counts from", "Deadline"], rows, 3)] if rows else lines


def _everyone_table(everyone: list[Document]) -> str:
    from upmrd.report.parts import hours, rate

    rows = []
    for one in everyone:
        earns, loss = one["earns"], one["loss_per_hour"]
        terms = [hours(earns["deadline_hours"]), rate(earns["reward_per_unit"])] if earns else ["", ""]
        flag = "OUTSIDE" if loss["outside"] else ""
        rows.append([one["tenant"], _granted(one, "no"), *terms, _configured(loss), _revealed(loss), flag])
    return table(["Tenant", "Declared", "In force", "Reward a unit", "loss_per_hour", "Revealed", ""], rows)


def _granted(declaration: Document, otherwise: str) -> str:
    from upmrd.report.parts import hours

    return otherwise if declaration["deadline_hours"] is None else hours(declaration["deadline_hours"])


def _configured(loss: Document) -> str:
    return "inelastic" if loss["configured"] is None else f"{loss['configured']:.4g}"


def _revealed(loss: Document) -> str:
    if not (span := loss["revealed"]):
        return ""
    return f"{span['lowest']:.4g} " + ("or more" if span["highest"] is None else f"to {span['highest']:.4g}")
