"""What the fault run holds a daemon to: that nothing it has once stored is lost or changed."""

from contextlib import closing
from pathlib import Path

from upmrd.store.database import Database

KEPT = {
    "cards": "SELECT cycle_start, document FROM cards",
    "plans": "SELECT cycle_start, document FROM plans",
    "statements": "SELECT id, document FROM statements",
    "closed_books": "SELECT cycle_start, document || tenants FROM books WHERE closed",
    "declarations": "SELECT id, json_array(tenant, deadline_hours, declared_at) FROM declarations",
}


class Witness:
    """Remembers every record that it has seen, and every declaration that the API acknowledged."""

    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        self.seen: dict[str, dict[int, str]] = {kind: {} for kind in KEPT}
        self.acknowledged: list[float] = []
        self.faults: set[str] = set()

    def inspect(self) -> None:
        """Read-only, so that recovery after a kill is left to the daemon."""
        with closing(Database(self._state_dir, read_only=True)) as database:
            database.check()
            for kind, query in KEPT.items():
                stored = dict(database.execute(query))
                for key, text in self.seen[kind].items():
                    if stored.get(key) != text:
                        self.faults.add(f"{kind} {key}: {'changed' if key in stored else 'lost'}")
                self.seen[kind] = stored | self.seen[kind]
            hours = {row[0] for row in database.execute("SELECT deadline_hours FROM declarations")}
        self.faults |= {f"declaration of {one} h: lost" for one in self.acknowledged if one not in hours}

    def inspect_the_end(self, now: float) -> None:
        """Each past cycle is closed, with every slot booked and one settlement for each of three tenants."""
        self.inspect()
        closed = self.seen["closed_books"]
        with closing(Database(self._state_dir, read_only=True)) as database:
            query = "SELECT cycle_start, count(*) FROM statements WHERE kind = 'settlement' GROUP BY 1"
            settled = dict(database.execute(query))
            slots = dict(database.execute("SELECT cycle_start, json_extract(document, '$.slots') FROM books"))
        for start in range(min(self.seen["cards"]), int(now) - 86_400 + 1, 86_400):
            if start not in closed or settled.get(start) != 3 or slots[start] != 24:
                self.faults.add(f"cycle {start}: not settled in full")
