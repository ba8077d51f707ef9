"""Rate cards as tenants see them, with their conditions."""

from datetime import datetime

from upmrd.model.times import local_time
from upmrd.offers.held.conditions import held_conditions
from upmrd.records.cards import PublicCard, PublicCards, StoredCard
from upmrd.state.agreements import Agreements
from upmrd.store.cycles import Dated

_PAUSES = (
    "A running job is paused only if you have agreed to pauses and the job says that it can be. Its hold and "
    "its pauses together stay within your deadline, and paused time is not charged."
)


def public_cards(agreements: Agreements, now: datetime, pool: str | None = None) -> PublicCards:
    """The site's, or those of one `pool`."""
    current, following = (_public(card, pool) if card else None for card in agreements.published_cards(now))
    return PublicCards(current=current, next=following)


def _public(card: Dated[StoredCard], pool: str | None) -> PublicCard | None:
    """It takes only the fields that `PublicCard` names, so nothing else that is stored becomes public."""
    record, conditions = card.record, []
    if not (shown := record.by_pool.get(pool) if pool else record):
        return None
    paying = {
        name: one.card for name, one in record.by_pool.items() if one.card.pays and pool in (None, name)
    }
    if any(one.when_held for one in paying.values()):
        own = {name: held_conditions(record, name) for name in paying}
        for one in dict.fromkeys(one for some in own.values() for one in some):
            names = [name for name in own if one in own[name]]
            conditions.append(one if names == [*paying] else f"In {' and '.join(names)}: {one}")
    elif record.pays_usable_deadline_only and paying:
        conditions = [
            f"A declared deadline earns on whole slots of {record.cycle.slot_minutes} minutes.",
            "You can shorten or withdraw a deadline at any time. Your reward for the cycle so far is then "
            "repriced at the shorter deadline, and stays so if you lengthen it again.",
        ]
    if any(one.pause_credit is not None for one in paying.values()):
        conditions.append(_PAUSES)
    published_at = local_time(card.made_at, record.cycle.timezone)
    return PublicCard(**dict(shown), published_at=published_at, conditions=conditions)
