"""A tenant's page in words and tables. A `TenantView` holds nothing of anyone else's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from upmrd.model.money import money
from upmrd.model.site import in_pool
from upmrd.model.tenant import MAX_DEADLINE_HOURS
from upmrd.records.cards import PublicCard, PublicCards
from upmrd.records.jobs import ShownPause
from upmrd.records.participation import Earnings, ParticipationHistory
from upmrd.records.statements import Statements
from upmrd.report.offers import main_items, paid_for, reward_text, unit_of
from upmrd.report.parts import Row, Table, granted, hours, moment, rate, requests
from upmrd.report.plans import GENERATED
from upmrd.report.statement_page import period_of

LONGEST_HOURS = MAX_DEADLINE_HOURS
_MOST_DECLARATIONS = 5
_DECLARERS = {"tenant": "You", "operator": "The operator", "configuration": "The operator"}


@dataclass(frozen=True)
class PoolView:
    """`title` tells it from the others in a heading."""

    title: str
    cards: PublicCards
    participation: ParticipationHistory
    requests_so_far: float
    held_so_far: float | None


@dataclass(frozen=True)
class Question:
    """A change that would cost the tenant something. `fields` are those of the form that makes it."""

    text: str
    fields: Mapping[str, str]


@dataclass(frozen=True)
class TenantView:
    """A tenant that has left has no `pools`."""

    tenant: str
    timezone: str
    pools: list[PoolView]
    statements: Statements
    shadow: bool
    generated: bool
    waits_are_measured: bool
    pauses: Sequence[ShownPause]
    """This cycle's."""
    question: Question | None


def notices(view: TenantView) -> list[str]:
    said = {
        "The operator is trying upmrd in shadow mode. Nothing is offered, held or paid yet.": view.shadow,
        GENERATED: view.generated,
        "You are no longer a tenant of this site. Your statements stay here.": not view.pools,
    }
    return [notice for notice, holds in said.items() if holds]


def standing_sentences(view: TenantView, pool: PoolView) -> list[str]:
    """The first is the headline."""
    tenant = pool.participation
    if tenant.deadline_hours is None and tenant.basis == "predicted":
        said = [
            "You have declared nothing, so the operator chooses a deadline for you.",
            "Declare 0 hours if your work must never wait.",
        ]
    elif not tenant.deadline_hours or tenant.counts_from is None:
        said = ["Your work does not wait, and earns no reward."]
    else:
        since = moment(tenant.counts_from, view.timezone)
        said = [f"Your work may wait up to {hours(tenant.deadline_hours)}, if it arrives from {since} on."]
        said += _earning("This", tenant.earns) + _earning("Next", tenant.earns_next_cycle)
        if tenant.earns and offers_pauses(pool):
            agreed = tenant.earns.pause_credit is not None
            said.append(
                "Your jobs that say so may also be paused." if agreed else "Your jobs are not paused."
            )
    if tenant.earns and (cost := money(tenant.withdrawal_cost, tenant.earns.currency)):
        said.append(f"Withdrawing now would take {cost:,} {tenant.earns.currency} off this cycle's reward.")
    return [*said, tenant.repriced] if tenant.repriced else said


def _earning(which: str, earns: Earnings | None) -> list[str]:
    if earns is None:
        return []
    if not earns.reward_per_unit:
        return [f"{which} cycle's rate card pays nothing for that."]
    return [
        f"{which} cycle's rate card uses {hours(earns.deadline_hours)} of it, and pays "
        f"{rate(earns.reward_per_unit)} {earns.currency} for each {paid_for(earns)}."
    ]


def conditions(pool: PoolView) -> list[str]:
    cards = filter(None, (pool.cards.current, pool.cards.next))
    return next((card.conditions for card in cards if card.conditions), [])


def history_table(view: TenantView, pool: PoolView) -> Table:
    rows = []
    for one in pool.participation.history[:_MOST_DECLARATIONS]:
        deadline = granted(one.deadline_hours, "withdrawn")
        rows.append(Row([moment(one.declared_at, view.timezone), _DECLARERS[one.declared_by], deadline]))
    return Table(["Lately declared", "By", "Deadline"], rows, 2)


def card_sentence(card: PublicCard) -> str:
    if not card.card.pays:
        return "No reward is offered."
    if card.card.when_held:
        return (
            f"Let your work wait for up to a deadline, and you are paid for each {unit_of(card)} held. Work "
            "that runs at once earns nothing."
        )
    between = "" if card.reward_factor is None else " Deadlines between those listed are paid too."
    return (
        f"Let your work wait for up to a deadline, and you are paid for each {unit_of(card)} that you send, "
        f"whether or not it is held.{between}"
    )


def earnings_table(view: TenantView, pool: PoolView, card: PublicCard, earns: Earnings | None) -> Table:
    """The tenant's own deadline is marked."""
    own_hours, (work, _) = earns.deadline_hours if earns else 0.0, _past_work(view, pool, card)
    heading = "If all were held" if card.card.when_held else "Would have earned"
    rows = []
    for item in main_items(card, own_hours):
        is_own = abs(item.deadline_hours - own_hours) < 1e-6
        earned = [f"{item.reward_per_unit * work / card.requests_per_unit:,.2f}"] if work else []
        deadline = hours(item.deadline_hours) + (" (yours)" if is_own else "")
        rows.append(Row([deadline, reward_text(item.reward_per_unit), *earned], "good" if is_own else ""))
    return Table(["Deadline", f"Reward, {card.currency}", *([heading] if work else [])], rows)


def earnings_sentence(view: TenantView, pool: PoolView, card: PublicCard) -> str:
    work, when = _past_work(view, pool, card)
    if not work:
        return "Once you have sent some work, this shows what each deadline would have earned on it."
    sent = f"on the {requests(work)} {card.unit_name} that you sent {when}"
    if not card.card.when_held:
        return f"“Would have earned” is {sent}."
    held = pool.held_so_far
    so_far = "" if held is None else f" So far in this cycle, {requests(held)} were."
    return f"That is the most that you could have earned, {sent}. Only part of your work is held.{so_far}"


def _past_work(view: TenantView, pool: PoolView, card: PublicCard) -> tuple[float, str]:
    if view.statements.totals:
        last = view.statements.totals[-1]
        name = pool.participation.pool
        used = [one.by_pool[name] for one in view.statements.entries_of(last) if name in one.by_pool]
        work = sum(one.requests for one in used)
        if work > 0 and getattr(used[0], "unit_name", None) == card.unit_name:
            return work, f"in your last cycle, {period_of(last)}"
    return pool.requests_so_far, "in this cycle so far"


def offers_pauses(pool: PoolView) -> bool:
    return any(card and card.pause_credit is not None for card in (pool.cards.current, pool.cards.next))


def pauses_table(view: TenantView, pauses: Sequence[ShownPause]) -> Table | None:
    rows = []
    for one in pauses:
        resumed = moment(one.resumed or one.due, view.timezone)
        times = moment(one.paused, view.timezone), resumed if one.resumed else f"by {resumed}"
        figures = f"{one.machine_hours:,.2f}", f"{one.credit:,.2f}"
        rows.append(Row([in_pool(one.pool, one.id), *times, *figures]))
    return Table(["Job", "Paused", "Resumed", "Machine-hours", "Credit"], rows, 3) if rows else None
