"""The most profitable menu of deadlines and rewards from which tenants choose freely."""

import math
from dataclasses import replace

import numpy as np

from upmrd.model.arrays import Ints
from upmrd.model.offer import RateCard
from upmrd.offers.cycle import Deadlines
from upmrd.offers.policies import log
from upmrd.offers.policies._chain import EXACT_TYPES, Chain
from upmrd.offers.policies._types import Types
from upmrd.offers.search import Choice, Search, improves

# Beyond EXACT_TYPES the search stops within this share of the cost.
_LARGE_TOLERANCE = 2e-5


def choose(search: Search) -> Choice:
    """Start from the deadlines that `log` buys, which a menu buys for no more, and improve on them."""
    types, margin = Types(search), search.problem.pricing.menu_margin

    def card_of(by_type: Ints, margin: float = 0.0) -> RateCard:
        """The longest deadline costs no more where κ = 0."""
        return types.card(np.where(types.loss_per_hour == 0, search.longest_slots, by_type), margin)

    start = types.of_tenants(search.granted_under(log.choose(search).card).slots)
    start_total = search.total(card_of(start))
    if math.isinf(start_total) or not len(start) or not search.longest_slots:
        return Choice(card_of(start), start_total, len(search.solved))
    best, bound, candidates = _improve(search, types, start)
    rivals = (card_of(start, margin), card_of(np.zeros_like(start)))
    card = min(*rivals, card_of(best, margin), key=search.total)
    # A margin is the operator's own choice to pay, so it is no part of the gap.
    margin_cost = search.total(card) - search.total(card_of(best))
    return Choice(card, bound + margin_cost, candidates, rivals=rivals)


def _improve(search: Search, types: Types, best: Ints) -> tuple[Ints, float, int]:
    """The best deadlines, a floor on every menu's total, and how many menus were considered."""
    chain = Chain(types.reward_per_slot, search.longest_slots, best, search.overflow_tolerance)
    best_total, solved_bound, floor = math.inf, math.inf, -math.inf
    while True:
        for granted, solution in search.solved[chain.cut_count :]:
            by_type, cut = types.of_tenants(granted.slots), search.cut(granted.slots)
            chain.add(replace(cut, table=types.summed(cut.table)), by_type)
            solved_bound = min(solved_bound, types.reward(by_type) + solution.bound)
            if improves(total := types.reward(by_type) + search.cost(granted), best_total):
                best, best_total = by_type, total
        tolerance = search.tolerance if len(best) <= EXACT_TYPES else _LARGE_TOLERANCE
        found, proposal = chain.propose(best_total, tolerance, search.budget.search_seconds_left)
        floor = max(floor, found)
        if proposal is None or search.out_of_time():
            return best, min(floor, solved_bound), chain.considered
        search.solve(Deadlines(types.to_tenants(proposal)))
