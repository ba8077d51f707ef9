"""No offer: nothing is held, and only machines and the battery are scheduled."""

from upmrd.model.offer import NO_OFFER
from upmrd.offers.search import Choice, Search


def choose(search: Search) -> Choice:
    return Choice(NO_OFFER, search.solve(search.no_deadlines).bound, candidates=1)
