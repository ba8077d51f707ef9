"""Rate cards as tenants see them, with their conditions."""

from datetime import datetime

from upmrd.model.times import local_time
from upmrd.offers.held.conditions import held_conditions
from upmrd.records.cards import PublicCard, PublicCards, StoredCard
from upmrd.state.agreements import Agreements
from upmrd.store.cycles import Dated


def public_cards(agreements: Agreements, now: datetime) -> PublicCards:
    current, following = (_public(card) if card else None for card in agreements.published_cards(now))
    return PublicCards(current=current, next=following)


def _public(card: Dated[StoredCard]) -> PublicCard:
    """It takes only the fields that `PublicCard` names, so nothing else that is stored becomes public."""
    record, conditions = card.record, []
    paying = {name: one.card for name, one in record.by_pool.items() if one.card.pays}
    if any(one.when_held for one in paying.values()):
        conditions = list(dict.fromkeys(one for name in paying for one in held_conditions(record, name)))
    elif record.pays_usable_deadline_only and paying:
        conditions = [
            f"A declared deadline earns on whole slots of {record.cycle.slot_minutes} minutes.",
            "You can shorten or withdraw a deadline at any time. Your reward for the cycle so far is then "
            "repriced at the shorter deadline, and stays so if you lengthen it again.",
        ]
    published_at = local_time(card.made_at, record.cycle.timezone)
    return PublicCard(**dict(record), published_at=published_at, conditions=conditions)
