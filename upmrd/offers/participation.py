"""How tenants take part: what their latest declarations earn, and what those say of delay costs."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from datetime import datetime

import numpy as np

from upmrd.config.settings import Pool
from upmrd.model.offer import RateCard
from upmrd.model.roster import Roster
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, local_time
from upmrd.offers.published import public_cards
from upmrd.records.cards import PublishedCard
from upmrd.records.participation import DeclarationEntry, Earnings, LossCheck, LossRange, Participation
from upmrd.state.agreements import Agreements, with_declarations
from upmrd.state.facts import BookedTerms
from upmrd.state.repricing import move_to_terms
from upmrd.state.site_state import PoolAccount, SiteState
from upmrd.store.declarations import Declaration


class ParticipationView:
    """`latest` need cover only the tenants to be described. Only the operator's view has delay costs."""

    def __init__(
        self, agreements: Agreements, pool: Pool, now: datetime, latest: dict[str, Declaration]
    ) -> None:
        self._agreements, self._pool, self._pricing, self._now = agreements, pool, pool.pricing, now
        self._latest, self._roster = latest, with_declarations(pool.roster, latest)
        self._cycles: list[tuple[Slots, RateCard | None]] = []
        cards = public_cards(agreements, now)
        self._card, following = (one and one.by_pool.get(pool.name) for one in (cards.current, cards.next))
        self._current, self._next = self._earnings(self._card), self._earnings(following)

    def entry(self, declaration: Declaration) -> DeclarationEntry:
        return DeclarationEntry(
            deadline_hours=declaration.deadline_hours,
            declared_at=local_time(declaration.declared_at, self._agreements.timezone),
            declared_by=declaration.declared_by,
            pause=declaration.pause,
            counts_from=local_time(self._first_slot(declaration).timestamp(), self._agreements.timezone),
        )

    def describe(self, number: int, *, for_operator: bool) -> Participation:
        latest = self._latest.get(self._roster.names[number])
        declared = latest if latest and latest.deadline_hours is not None else None
        # A prediction is worked out from the delay cost, which could be worked back from it.
        shown = for_operator or declared or self._pricing.undeclared != "predicted"
        return Participation(
            tenant=self._roster.names[number],
            pool=self._pool.name,
            basis="declared" if declared else self._pricing.undeclared,
            **(dict(self.entry(latest)) if latest else {}),
            earns=self._current(number) if shown else None,
            earns_next_cycle=self._next(number) if shown else None,
            loss_per_hour=self._loss(number, declared) if for_operator else None,
        )

    def forgone(self, number: int, deadline_hours: float | None) -> tuple[float, float]:
        """The reward that is repriced away in this cycle, in all: now, and if it went on to that deadline."""
        card, name, store = self._card, self._roster.names[number], self._agreements.store
        stored = store.checkpoints.latest() if card and card.card.reprices else None
        state = stored and SiteState.from_bytes(stored)
        if not (card and state and state.account_of(cycle := card.cycle.as_slots())):
            return 0.0, 0.0
        pool, alone = state.pools.get(self._pool.name), Roster.of([self._pool.tenants[number]])
        if not (pool and pool.account and name in pool.names):
            return 0.0, 0.0

        def after(account: PoolAccount, hours: float | None) -> float:
            roster = replace(alone, declared_hours=np.array([hours], dtype=float))
            terms = BookedTerms.under(card, roster, self._pricing, cycle.hours)
            move_to_terms(account, own := pool.numbers_of((name,)), terms)
            return float(account.by_tenant.forgone_reward[own[0]])

        latest = self._latest.get(name)
        standing = after(deepcopy(pool.account), latest.deadline_hours if latest else None)
        changed = after(pool.account, deadline_hours)
        # A declaration that has begun to count is repriced for good, even if the books are behind.
        is_counted = latest and self._first_slot(latest) <= self._now
        return standing, max(standing, changed) if is_counted else changed

    def _earnings(self, card: PublishedCard | None) -> Callable[[int], Earnings | None]:
        """By a tenant's number. All tenants' terms are worked out at once."""
        if card is None:
            return lambda number: None
        terms = self._roster.terms(card.card, self._pricing, card.cycle.slot_minutes / 60)
        agrees = self._roster.agree_to_pauses(card.card, terms)
        return lambda number: Earnings(
            cycle_start=card.cycle.start,
            deadline_hours=terms.deadline_hours[number],
            reward_per_unit=terms.reward_per_unit[number],
            requests_per_unit=card.requests_per_unit,
            unit_name=card.unit_name,
            currency=card.currency,
            when_held=terms.when_held,
            pause_credit=card.pause_credit if agrees[number] else None,
        )

    def _loss(self, number: int, declared: Declaration | None) -> LossCheck:
        """A choice speaks only of the card that it first met: it may be left standing out of habit."""
        configured = float(self._roster.loss_per_hour[number])
        card = self._cycle_at(self._first_slot(declared))[1] if declared else None
        if not (declared and declared.deadline_hours is not None and card and card.pays):
            return LossCheck(configured=_finite(configured))
        lowest, highest = card.revealed_loss(declared.deadline_hours)
        return LossCheck(
            configured=_finite(configured),
            revealed=LossRange(lowest=lowest, highest=_finite(highest)),
            outside=not lowest * (1 - 1e-9) <= configured <= highest * (1 + 1e-9),
        )

    def _first_slot(self, declaration: Declaration) -> datetime:
        made = instant_of(declaration.declared_at)
        cycle = self._cycle_at(made)[0]
        return cycle.at(-((cycle.start - made) // cycle.step))

    def _cycle_at(self, instant: datetime) -> tuple[Slots, RateCard | None]:
        """Remembered, as thousands of tenants share a few cycles."""
        for cycle, card in self._cycles:
            if cycle.start <= instant < cycle.end:
                return cycle, card
        stored = self._agreements.store.cycles.card_at(instant.timestamp())
        own = stored.record.by_pool.get(self._pool.name) if stored else None
        self._cycles.append((self._agreements.cycle_at(instant), own.card if own else None))
        return self._cycles[-1]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
