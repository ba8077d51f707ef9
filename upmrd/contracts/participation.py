"""Where tenants stand: what their latest declarations earn, and what those say of κ."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import numpy as np

from upmrd.config.settings import Settings
from upmrd.contracts.agreements import Agreements
from upmrd.model.offer import RateCard, Terms, terms_in_force
from upmrd.model.problem import Roster
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, local_time, unix
from upmrd.records.plan import Document, card_from
from upmrd.store.cycles import Stored
from upmrd.store.declarations import Declaration
from upmrd.store.state import Store

_ENTRY_KEYS = ("deadline_hours", "declared_at", "declared_by", "counts_from")


@dataclass(frozen=True, eq=False)
class _Priced:
    """A published card, and every tenant's terms under it."""

    stored: Stored
    card: RateCard
    terms: Terms

    @classmethod
    def of(cls, stored: Stored, roster: Roster, predict: bool) -> "_Priced":
        card = card_from(stored.document)
        terms = terms_in_force(card, roster.loss_per_hour, roster.declared_hours, predict_undeclared=predict)
        return cls(stored, card, terms)

    def earnings(self, number: int) -> Document:
        return {
            "cycle_start": self.stored.document["cycle"]["start"],
            "deadline_hours": float(self.terms.deadline_hours[number]),
            "reward_per_unit": float(self.terms.reward_per_unit[number]),
            "requests_per_unit": self.stored.document["requests_per_unit"],
            "currency": self.stored.document["currency"],
        }


class ParticipationView:
    """`latest` need cover only the tenants to be described. Only the operator's view says anything of κ."""

    def __init__(
        self, settings: Settings, roster: Roster, store: Store, now: datetime, latest: dict[str, Declaration]
    ) -> None:
        self._agreements, self._store, self._now = Agreements(settings, roster, store), store, now
        self._timezone, self._predict = settings.cycle.timezone, settings.pricing.undeclared == "predicted"
        hours = [latest[name].deadline_hours if name in latest else None for name in roster.names]
        self._latest, self._roster = latest, replace(roster, declared_hours=np.array(hours, dtype=float))
        self._cycles: list[tuple[Slots, RateCard | None]] = []

    def entry(self, declaration: Declaration) -> Document:
        return {
            "deadline_hours": declaration.deadline_hours,
            "declared_at": local_time(declaration.declared_at, self._timezone),
            "declared_by": declaration.declared_by,
            "counts_from": local_time(self._first_slot(declaration).timestamp(), self._timezone),
        }

    def describe(self, number: int, *, for_operator: bool) -> Document:
        latest = self._latest.get(self._roster.names[number])
        declared = latest if latest and latest.deadline_hours is not None else None
        basis = "declared" if declared else "predicted" if self._predict else "never_deferred"
        # A prediction is worked out from κ, and κ could be worked back from it.
        shown = for_operator or basis != "predicted"
        described: Document = {"tenant": self._roster.names[number], "basis": basis}
        described |= self.entry(latest) if latest else dict.fromkeys(_ENTRY_KEYS)
        for key, priced in self._priced.items():
            described[key] = priced.earnings(number) if priced and shown else None
        if for_operator:
            described["loss_per_hour"] = self._loss(float(self._roster.loss_per_hour[number]), declared)
        return described

    @cached_property
    def _priced(self) -> dict[str, _Priced | None]:
        cycles, now = self._store.cycles, unix(self._now)
        cards = {"earns": cycles.card_at(now), "earns_next_cycle": cycles.card_after(now)}
        return {
            key: _Priced.of(card, self._roster, self._predict) if card else None
            for key, card in cards.items()
        }

    def _loss(self, configured: float, declared: Declaration | None) -> Document:
        """A choice speaks only of the card that it first met: it may be left standing out of habit."""
        loss: Document = {"configured": _finite(configured), "revealed": None, "outside": False}
        card = self._cycle_at(self._first_slot(declared))[1] if declared else None
        if declared and declared.deadline_hours is not None and card and card.pays:
            lowest, highest = card.revealed_loss(declared.deadline_hours)
            loss["revealed"] = {"lowest": lowest, "highest": _finite(highest)}
            loss["outside"] = not lowest * (1 - 1e-9) <= configured <= highest * (1 + 1e-9)
        return loss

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
        self._cycles.append(
            (self._agreements.cycle_at(instant), card_from(stored.document) if stored else None)
        )
        return self._cycles[-1]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
