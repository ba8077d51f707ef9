"""The rate cards that anyone may read."""

from datetime import datetime

from upmrd.model.times import local_time, unix
from upmrd.records.cards import PublicCard, PublicCards, StoredCard
from upmrd.store.cycles import Dated
from upmrd.store.state import Store


def public_cards(store: Store, now: datetime) -> PublicCards:
    current, following = store.cycles.card_at(unix(now)), store.cycles.card_after(unix(now))
    return PublicCards(current=_public(current), next=_public(following))


def _public(card: Dated[StoredCard] | None) -> PublicCard | None:
    """It takes only the fields that `PublicCard` names, so nothing else that is stored becomes public."""
    if card is None:
        return None
    return PublicCard(**dict(card.record), published_at=local_time(card.made_at, card.record.cycle.timezone))
