"""No offer: nothing is held, and only machines and the battery are scheduled."""

import numpy as np

from upmrd.model.offer import NO_OFFER
from upmrd.offers.search import Choice, Search


def choose(search: Search) -> Choice:
    solution = search.solve(np.zeros(len(search.problem.names), dtype=np.int64))
    return Choice(NO_OFFER, solution.bound, candidates=1)
