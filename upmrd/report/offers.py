"""An offer in words and tables: the rate card, and what tenants make of it."""

from typing import TypeVar

from upmrd.model.offer import Item
from upmrd.model.units import as_heading, priced_unit
from upmrd.records.cards import Offer
from upmrd.records.participation import Earnings
from upmrd.records.plan import PlannedOffer, PlannedTenant
from upmrd.report.parts import Row, Table, Tile, counted, hours, rate, requests

_ROUND_HOURS = (1, 2, 4, 8, 12, 24, 48, 96, 168)
AnyOffer = TypeVar("AnyOffer", bound=Offer)


def by_pool(offer: AnyOffer) -> list[tuple[str, AnyOffer]]:
    """Each with the words that start a sentence about it."""
    return [(f"Pool {name}: " * bool(offer.pools), own) for name, own in offer.by_pool.items()]


def unit_of(offer: Offer) -> str:
    return priced_unit(offer.requests_per_unit, offer.unit_name)


def paid_for(terms: Offer | Earnings) -> str:
    """What one reward is paid for, after "for each"."""
    when_held = terms.when_held if isinstance(terms, Earnings) else terms.card.when_held
    return priced_unit(terms.requests_per_unit, terms.unit_name) + " held" * when_held


def offer_name(offer: Offer) -> str:
    """Short enough for a table's cell."""
    offer = _first_paying(offer)
    if not offer.card.pays:
        return "none"
    if offer.reward_factor is None:
        return f"menu of {len(_deadlines(offer))}" + ", held" * offer.card.when_held
    return f"log {rate(offer.reward_factor)}"


def offer_sentence(offer: Offer, currency: str) -> str:
    if offer.policy == "none":
        return 'Nothing is offered, since pricing.policy is "none" or the work cannot be held.'
    if not offer.card.pays:
        return "No offer pays: rewards would cost more than they save. Offer nothing."
    unit = paid_for(offer)
    if offer.reward_factor is None:
        menu = counted(len(_deadlines(offer)), "deadline")
        said = f"Offer a menu of {menu}, in {currency} for each {unit}."
    else:
        said = (
            f"Offer {rate(offer.reward_factor)} × ln(1 + hours granted) {currency} for each {unit}, "
            f"up to {hours(offer.max_deadline_hours)}."
        )
    return " ".join([said, *pause_sentences(offer, currency)])


def pause_sentences(offer: Offer, currency: str) -> list[str]:
    if offer.pause_credit is None:
        return []
    return [f"Each machine-hour of a job that is paused earns {rate(offer.pause_credit)} {currency}."]


def offer_tile(offer: Offer) -> Tile:
    offer = _first_paying(offer)
    if not offer.card.pays:
        return Tile("Offer", "None", detail="offers are off" if offer.policy == "none" else "no offer pays")
    if offer.reward_factor is None:
        items = _deadlines(offer)
        detail = f"{counted(len(items), 'deadline')}, up to {hours(items[-1].deadline_hours)}"
        return Tile("Offer", "Pay when held" if offer.card.when_held else "Menu", detail=detail)
    return Tile("Reward factor", rate(offer.reward_factor), detail="× ln(1 + hours granted)")


def card_table(offer: Offer) -> Table | None:
    if not offer.card.pays:
        return None
    rows = [Row([hours(one.deadline_hours), reward_text(one.reward_per_unit)]) for one in main_items(offer)]
    return Table(["Deadline", "Reward a unit"], rows)


def main_items(offer: Offer, also_hours: float = 0.0) -> list[Item]:
    """A menu in full, or a curve at round deadlines."""
    items = _deadlines(offer)
    if offer.reward_factor is None:
        return items
    wanted = (*_ROUND_HOURS, round(also_hours, 6))
    return [item for item in items if round(item.deadline_hours, 6) in wanted or item is items[-1]]


def uptake_sentence(offer: PlannedOffer) -> str:
    tenants = offer.tenants.values()
    granting = sum(tenant.deadline_hours > 0 for tenant in tenants)
    if not granting:
        return "No tenant is expected to grant a deadline."
    declared = sum(tenant.declared and tenant.deadline_hours > 0 for tenant in tenants)
    basis = f"{declared:,} declared, {granting - declared:,} predicted" if declared else "going by delay cost"
    return f"Expected to grant a deadline: {granting:,} of {counted(len(tenants), 'tenant')} ({basis})."


def tenant_table(offer: PlannedOffer, most: int) -> Table | None:
    """The largest tenants, with the rest summed in one row. None if there is neither reward nor deadline."""
    ranked = sorted(offer.tenants.items(), key=lambda entry: -entry[1].requests)
    if not offer.card.pays and not any(tenant.deadline_hours for _, tenant in ranked):
        return None
    shown = len(ranked) if len(ranked) <= most + 1 else most
    rows = [_tenant_row(name, tenant) for name, tenant in ranked[:shown]]
    if rest := [tenant for _, tenant in ranked[shown:]]:
        rows.append(Row([f"{len(rest):,} others", "", "", *_sums(rest)], "total"))
    work = [as_heading(offer.unit_name), *["Held"] * offer.card.when_held]
    return Table(["Tenant", "Deadline", "Reward a unit", *work, "Reward", "Gain"], rows)


def _tenant_row(name: str, tenant: PlannedTenant) -> Row:
    grants = hours(tenant.deadline_hours) if tenant.deadline_hours else "none"
    terms = [f"{grants} (declared)" if tenant.declared else grants, reward_text(tenant.reward_per_unit)]
    return Row([name, *terms, *_sums([tenant])])


def _sums(tenants: list[PlannedTenant]) -> list[str]:
    reward, gain = sum(one.reward for one in tenants), sum(one.gain for one in tenants)
    held = [one.held_requests for one in tenants if one.held_requests is not None]
    work = [sum(one.requests for one in tenants), *([sum(held)] if held else [])]
    return [*map(requests, work), f"{reward:z,.2f}", f"{gain:z,.2f}"]


def reward_text(per_unit: float) -> str:
    """Decimals line up in a column, unless that would round a small reward away."""
    return f"{per_unit:,.4f}" if per_unit >= 0.01 else rate(per_unit)


def _deadlines(offer: Offer) -> list[Item]:
    return [item for item in offer.items if item.deadline_hours > 0]


def _first_paying(offer: Offer) -> Offer:
    return next((one for one in offer.by_pool.values() if one.card.pays), offer)
