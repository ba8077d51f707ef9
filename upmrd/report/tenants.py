"""Rate cards and declarations on a terminal."""

from collections.abc import Iterator

from upmrd.model.money import money
from upmrd.model.site import in_pool
from upmrd.records.cards import PublicCard, PublicCards
from upmrd.records.participation import DeclarationCost, LossCheck, Participation, ParticipationHistory
from upmrd.report.offers import card_table, paid_for, pause_sentences
from upmrd.report.parts import columns_text, granted, hours, period, rate


def cards_text(cards: PublicCards) -> str:
    return "\n".join([*_card_lines("This cycle", cards.current), "", *_card_lines("Next cycle", cards.next)])


def participation_text(tenant: ParticipationHistory) -> str:
    name = in_pool(tenant.pool, tenant.tenant)
    if tenant.deadline_hours is not None:
        lines = [f"{name} grants {hours(tenant.deadline_hours)}, for work from {tenant.counts_from}."]
    else:
        fate = "its terms are predicted" if tenant.basis == "predicted" else "its work is never held"
        lines = [f"{name} has no declaration, so {fate}."]
    for title, earns in (("This", tenant.earns), ("Next", tenant.earns_next_cycle)):
        if earns:
            lines.append(
                f"{title} cycle's rate card uses {hours(earns.deadline_hours)} and pays "
                f"{rate(earns.reward_per_unit)} {earns.currency} for each {paid_for(earns)}."
                + " Its jobs that say so may be paused."
                * (earns.pause_credit is not None)
            )
    if tenant.repriced:
        lines.append(tenant.repriced)
    if (loss := tenant.loss_per_hour) and loss.revealed:
        configured, revealed, _ = _loss_cells(loss)
        lines.append(
            f"The choice reveals a delay cost (loss_per_hour) of {revealed}; the configuration has "
            f"{configured}, which is {'OUTSIDE' if loss.outside else 'within'} that range."
        )
    if rows := [
        [one.declared_at, one.declared_by, one.counts_from, granted(one.deadline_hours, "withdrawn")]
        for one in tenant.history
    ]:
        lines += ["", columns_text(["Declared", "By", "Counts from", "Deadline"], rows, 3)]
    return "\n".join(lines)


def cost_sentence(preview: DeclarationCost) -> str:
    if not (cost := money(preview.cost, preview.currency)):
        return "That would take nothing off this cycle's reward so far."
    return (
        f"That would take {cost:,} {preview.currency} off this cycle's reward so far, for good. Work that is "
        "not yet booked adds to that."
    )


def everyone_text(everyone: list[Participation]) -> str:
    rows = []
    for one in everyone:
        terms = [hours(one.earns.deadline_hours), rate(one.earns.reward_per_unit)] if one.earns else ["", ""]
        loss = _loss_cells(one.loss_per_hour) if one.loss_per_hour else ("", "", "")
        rows.append([in_pool(one.pool, one.tenant), granted(one.deadline_hours, "no"), *terms, *loss])
    headings = ["Tenant", "Declared", "In force", "Reward a unit", "Delay cost", "Revealed", ""]
    return columns_text(headings, rows)


def _card_lines(title: str, card: PublicCard | None) -> Iterator[str]:
    if card is None:
        yield f"{title}: no rate card is published yet."
        return
    for name, own in card.by_pool.items():
        heading = f"{title}{f', pool {name}' * bool(card.pools)}, {period(card.cycle)}"
        if (items := card_table(own)) is None:
            yield f"{heading}: no reward is offered."
            continue
        yield heading
        yield f"Rewards are in {card.currency} for each {paid_for(own)}."
        if factor := own.reward_factor:
            yield f"Any deadline up to {hours(own.max_deadline_hours)} earns {rate(factor)} × ln(1 + hours)."
        yield columns_text(items.headings, [row.cells for row in items.rows])
        yield from pause_sentences(own, card.currency)
    yield from card.conditions


def _loss_cells(loss: LossCheck) -> tuple[str, str, str]:
    configured, revealed = "none" if loss.configured is None else f"{loss.configured:.4g}", ""
    if span := loss.revealed:
        revealed = f"{span.lowest:.4g} " + ("or more" if span.highest is None else f"to {span.highest:.4g}")
    return configured, revealed, "OUTSIDE" if loss.outside else ""
