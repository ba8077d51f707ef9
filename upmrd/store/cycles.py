"""What is kept for each cycle: its rate card, its plan and its books."""

import json
from dataclasses import dataclass
from typing import Any

from upmrd.store.database import Database, to_json

Document = dict[str, Any]
_HOLDING = "WHERE cycle_start <= ?1 AND cycle_end > ?1 ORDER BY cycle_start DESC LIMIT 1"


@dataclass(frozen=True)
class Stored:
    """A document, its cycle's bounds, and when it was made."""

    cycle_start: int
    cycle_end: int
    made_at: float
    document: Document


class CycleTables:
    def __init__(self, database: Database) -> None:
        self._database = database

    def publish_card(self, card: Stored) -> None:
        self._database.execute("INSERT INTO cards VALUES (?, ?, ?, ?)", *_columns(card))

    def redate_cards(self, now: float) -> None:
        """A card published while the clock was ahead counts from now. Its terms stay as they are."""
        self._database.execute(
            "INSERT OR REPLACE INTO cards SELECT cycle_start, cycle_end, ?1, document FROM cards"
            " WHERE published_at > ?1",
            now,
        )

    def card_at(self, instant: float) -> Stored | None:
        return self._one(f"SELECT * FROM cards {_HOLDING}", instant)

    def card_before(self, instant: float) -> Stored | None:
        """The last card to have ended by then."""
        return self._one(
            "SELECT * FROM cards WHERE cycle_end <= ? ORDER BY cycle_start DESC LIMIT 1", instant
        )

    def card_after(self, instant: float) -> Stored | None:
        """The first card to start after then."""
        return self._one("SELECT * FROM cards WHERE cycle_start > ? ORDER BY cycle_start LIMIT 1", instant)

    def save_plan(self, plan: Stored, inputs: bytes) -> None:
        self._database.execute("INSERT INTO plans VALUES (?, ?, ?, ?, ?)", *_columns(plan), inputs)

    def has_plan_at(self, instant: float) -> bool:
        return bool(self._database.execute(f"SELECT 1 FROM plans {_HOLDING}", instant))

    def plan_at(self, instant: float) -> Stored | None:
        return self._one(
            f"SELECT cycle_start, cycle_end, created_at, document FROM plans {_HOLDING}", instant
        )

    def plan_inputs_at(self, instant: float) -> bytes | None:
        rows = self._database.execute(f"SELECT inputs FROM plans {_HOLDING}", instant)
        return rows[0][0] if rows else None

    def planned_saving_at(self, instant: float) -> float | None:
        rows = self._database.execute(
            f"SELECT json_extract(document, '$.saving') FROM plans {_HOLDING}", instant
        )
        return rows[0][0] if rows else None

    def save_books(self, cycle_start: int, cycle_end: int, books: Document) -> None:
        """The tenants are kept apart, so that a list of cycles is quick to read."""
        offer = dict(books["offer"])
        tenants = to_json(offer.pop("tenants"))
        values = (cycle_start, cycle_end, books["closed"], to_json(books | {"offer": offer}), tenants)
        self._database.execute("INSERT OR REPLACE INTO books VALUES (?, ?, ?, ?, ?)", *values)

    def books_at(self, instant: float) -> Document | None:
        for document, tenants in self._database.execute(
            f"SELECT document, tenants FROM books {_HOLDING}", instant
        ):
            books: Document = json.loads(document)
            return books | {"offer": books["offer"] | {"tenants": json.loads(tenants)}}
        return None

    def books_before(self, instant: float, most: int) -> list[Document]:
        """Cycles that had ended by then, newest first, without their tenants."""
        return self._database.documents(
            "SELECT document FROM books WHERE cycle_end <= ? ORDER BY cycle_start DESC LIMIT ?", instant, most
        )

    def forget_inputs_before(self, instant: float) -> None:
        self._database.execute(
            "UPDATE plans SET inputs = NULL WHERE cycle_end < ? AND inputs NOT NULL", instant
        )

    def _one(self, statement: str, instant: float) -> Stored | None:
        rows = self._database.execute(statement, instant)
        return Stored(rows[0][0], rows[0][1], rows[0][2], json.loads(rows[0][3])) if rows else None


def _columns(stored: Stored) -> tuple[int, int, float, str]:
    return stored.cycle_start, stored.cycle_end, stored.made_at, to_json(stored.document)
