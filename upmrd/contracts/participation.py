"""How tenants take part: what their latest declarations earn, and what those say of κ."""

import math
from dataclasses import dataclass
from datetime import datetime

from upmrd.config.settings import Settings
from upmrd.contracts.agreements import Agreements, with_declarations
from upmrd.model.offer import RateCard, Terms
from upmrd.model.problem import Roster
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, local_time, unix
from upmrd.records.cards import PublishedCard
from upmrd.records.participation import DeclarationEntry, Earnings, LossCheck, LossRange, Participation
from upmrd.store.declarations import Declaration
from upmrd.store.state import Store


@dataclass(frozen=True, eq=False)
class _PricedCard:
    """A published card, and every tenant's terms under it."""

    card: PublishedCard
    terms: Terms

    def earnings(self, number: int) -> Earnings:
        return Earnings(
            cycle_start=self.card.cycle.start,
            deadline_hours=self.terms.deadline_hours[number],
            reward_per_unit=self.terms.reward_per_unit[number],
            requests_per_unit=self.card.requests_per_unit,
            currency=self.card.currency,
        )


class ParticipationView:
    """`latest` need cover only the tenants to be described. Only the operator's view says anything of κ."""

    def __init__(
        self, settings: Settings, roster: Roster, store: Store, now: datetime, latest: dict[str, Declaration]
    ) -> None:
        self._agreements, self._store = Agreements(settings, roster, store), store
        self._timezone, self._undeclared = settings.cycle.timezone, settings.pricing.undeclared
        self._latest, self._roster = latest, with_declarations(roster, latest)
        self._cycles: list[tuple[Slots, RateCard | None]] = []
        self._current, self._next = (
            _PricedCard(card.record, self._roster.terms(card.record.card, settings.pricing)) if card else None
            for card in (store.cycles.card_at(unix(now)), store.cycles.card_after(unix(now)))
        )

    def entry(self, declaration: Declaration) -> DeclarationEntry:
        return DeclarationEntry(
            deadline_hours=declaration.deadline_hours,
            declared_at=local_time(declaration.declared_at, self._timezone),
            declared_by=declaration.declared_by,
            counts_from=local_time(self._first_slot(declaration).timestamp(), self._timezone),
        )

    def describe(self, number: int, *, for_operator: bool) -> Participation:
        latest = self._latest.get(self._roster.names[number])
        declared = latest if latest and latest.deadline_hours is not None else None
        # A prediction is worked out from κ, and κ could be worked back from it.
        shown = for_operator or declared or self._undeclared != "predicted"
        return Participation(
            tenant=self._roster.names[number],
            basis="declared" if declared else self._undeclared,
            **(dict(self.entry(latest)) if latest else {}),
            earns=self._current.earnings(number) if self._current and shown else None,
            earns_next_cycle=self._next.earnings(number) if self._next and shown else None,
            loss_per_hour=self._loss(number, declared) if for_operator else None,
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
        stored = self._store.cycles.card_at(instant.timestamp())
        self._cycles.append((self._agreements.cycle_at(instant), stored.record.card if stored else None))
        return self._cycles[-1]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
