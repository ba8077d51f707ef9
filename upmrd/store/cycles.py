"""What is kept for each cycle: its rate card, its plan, its tariff and its books."""

import json
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, TypeVar

from upmrd.model.expected import ExpectedSaving
from upmrd.model.times import seconds_of
from upmrd.records.base import to_json
from upmrd.records.books import Books, BooksSummary
from upmrd.records.cards import Cycle, StoredCard
from upmrd.records.demand_response import SettledEvent
from upmrd.records.plan import PlanSummary
from upmrd.store.database import Table

Kept = TypeVar("Kept", StoredCard, PlanSummary)

_HOLDING = "WHERE cycle_start <= ?1 AND cycle_end > ?1 ORDER BY cycle_start DESC LIMIT 1"


@dataclass(frozen=True)
class Dated(Generic[Kept]):
    """A record, and when it was made."""

    made_at: float
    record: Kept


class CycleTables(Table):
    def publish_card(self, card: StoredCard, now: float) -> None:
        values = (*_bounds(card.cycle), now, to_json(card))
        self._database.execute("INSERT INTO cards VALUES (?, ?, ?, ?)", *values)

    def redate_cards(self, now: float) -> None:
        """A card published while the clock was ahead counts from now. Its terms stay as they are."""
        self._database.execute(
            "INSERT OR REPLACE INTO cards SELECT cycle_start, cycle_end, ?1, document FROM cards"
            " WHERE published_at > ?1",
            now,
        )

    def card_at(self, instant: float) -> Dated[StoredCard] | None:
        return self._card(_HOLDING, instant)

    def last_begun(self, instant: float) -> Cycle | None:
        """The last cycle to start by then, of those whose bounds are fixed by a card or by being booked."""
        last = "WHERE cycle_start <= ?1 ORDER BY cycle_start DESC LIMIT 1"
        in_document = "json_extract(document, '$.cycle')"
        each = (
            f"SELECT * FROM (SELECT cycle_start, {cycle} FROM {table} {last})"
            for table, cycle in (("cards", in_document), ("books", in_document), ("tariffs", "cycle"))
        )
        rows = self._database.execute(f"{' UNION ALL '.join(each)} ORDER BY 1 DESC LIMIT 1", instant)
        return _parsed_cycle(rows[0][1]) if rows else None

    def card_after(self, instant: float) -> Dated[StoredCard] | None:
        """The first card to start after then."""
        return self._card("WHERE cycle_start > ? ORDER BY cycle_start LIMIT 1", instant)

    def save_plan(self, plan: PlanSummary, inputs: bytes, now: float) -> None:
        values = (*_bounds(plan.cycle), now, to_json(plan), inputs)
        self._database.execute("INSERT INTO plans VALUES (?, ?, ?, ?, ?)", *values)

    def has_plan_at(self, instant: float) -> bool:
        return bool(self._database.execute(f"SELECT 1 FROM plans {_HOLDING}", instant))

    def plan_at(self, instant: float) -> Dated[PlanSummary] | None:
        rows = self._database.execute(f"SELECT created_at, document FROM plans {_HOLDING}", instant)
        return Dated(rows[0][0], PlanSummary(**json.loads(rows[0][1]))) if rows else None

    def planned_saving_at(self, instant: float) -> tuple[float | None, ExpectedSaving | None]:
        query = f"SELECT json_extract(document, '$.saving', '$.expected_saving') FROM plans {_HOLDING}"
        saving, expected = json.loads(self._database.value(query, instant) or "[null, null]")
        return saving, ExpectedSaving(**expected) if expected else None

    def save_tariff(self, cycle: Cycle, tariff: bytes) -> None:
        values = (*_bounds(cycle), to_json(cycle), tariff)
        self._database.execute("INSERT OR REPLACE INTO tariffs VALUES (?, ?, ?, ?)", *values)

    def tariff_at(self, instant: float) -> bytes | None:
        return self._database.value(f"SELECT data FROM tariffs {_HOLDING}", instant)

    def save_books(self, books: Books) -> None:
        """The tenants are kept apart, so that a list of cycles is quick to read."""
        summary = books.model_dump()
        offer = summary["offer"]
        tenants = {name: one.pop("tenants") for name, one in offer["pools"].items()}
        first = offer.pop("tenants")
        values = (*_bounds(books.cycle), books.closed, to_json(summary), to_json(tenants or first))
        self._database.execute("INSERT OR REPLACE INTO books VALUES (?, ?, ?, ?, ?)", *values)

    def books_at(self, instant: float) -> Books | None:
        for row in self._database.execute(f"SELECT document, tenants FROM books {_HOLDING}", instant):
            summary, tenants = map(json.loads, row)
            pools = summary["offer"].get("pools", {})
            for name, offer in pools.items():
                offer["tenants"] = tenants[name]
            summary["offer"]["tenants"] = tenants[next(iter(pools))] if pools else tenants
            return Books(**summary)
        return None

    def books_before(self, instant: float, most: int) -> list[BooksSummary]:
        """Cycles that had ended by then, newest first."""
        return self._summaries("cycle_end <= ? ORDER BY cycle_start DESC LIMIT ?", instant, most)

    def books_between(self, start: float, stop: float) -> list[BooksSummary]:
        """Cycles that start in the range."""
        return self._summaries("cycle_start >= ? AND cycle_start < ? ORDER BY cycle_start", start, stop)

    def events_before(self, instant: float, cycles: int) -> list[SettledEvent]:
        """Those of that many of the last cycles to start by then."""
        rows = self._database.execute(
            "SELECT value FROM (SELECT document FROM books WHERE cycle_start <= ?"
            " ORDER BY cycle_start DESC LIMIT ?), json_each(document, '$.events')",
            instant,
            cycles,
        )
        return [SettledEvent(**json.loads(text)) for (text,) in rows]

    def first_provisional_start(self, after: float) -> float:
        """Of the cycles since then whose coincident charge may yet change. Infinity if there is none."""
        ((start,),) = self._database.execute(
            "SELECT min(cycle_start) FROM books, json_each(document, '$.estimates')"
            " WHERE cycle_start > ? AND value = 'coincident'",
            after,
        )
        return float("inf") if start is None else float(start)

    def forget_inputs_before(self, instant: float) -> None:
        statement = "UPDATE plans SET inputs = NULL WHERE cycle_end < ? AND inputs NOT NULL"
        self._database.execute(statement, instant)
        self._database.execute("DELETE FROM tariffs WHERE cycle_end < ?", instant)

    def _summaries(self, clause: str, *values: float) -> list[BooksSummary]:
        rows = self._database.execute(f"SELECT document FROM books WHERE {clause}", *values)
        return [BooksSummary(**json.loads(text)) for (text,) in rows]

    def _card(self, clause: str, instant: float) -> Dated[StoredCard] | None:
        rows = self._database.execute(f"SELECT published_at, document FROM cards {clause}", instant)
        return Dated(rows[0][0], _parsed_card(rows[0][1])) if rows else None


@lru_cache(maxsize=8)
def _parsed_card(text: str) -> StoredCard:
    """Each slot asks for the same few cards many times."""
    return StoredCard(**json.loads(text))


@lru_cache(maxsize=8)
def _parsed_cycle(text: str) -> Cycle:
    return Cycle(**json.loads(text))


def _bounds(cycle: Cycle) -> tuple[int, int]:
    return seconds_of(cycle.start), seconds_of(cycle.end)
