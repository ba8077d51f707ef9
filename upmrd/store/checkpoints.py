"""The site's state after some of the booked slots, so that the books need not be derived from the start."""

from upmrd.store.database import Table


class CheckpointTable(Table):
    def save(self, booked_until: int, state: bytes, *, lasting: bool) -> None:
        self._database.execute("INSERT INTO checkpoints VALUES (?, ?, ?)", booked_until, lasting, state)

    def latest(self) -> bytes | None:
        return self._database.value("SELECT state FROM checkpoints ORDER BY booked_until DESC LIMIT 1")

    def bounds(self) -> tuple[int, int]:
        """The first, before which the books are final, and the last."""
        ((first, last),) = self._database.execute(
            "SELECT (SELECT min(booked_until) FROM checkpoints), (SELECT max(booked_until) FROM checkpoints)"
        )
        return first, last

    def drop_after(self, instant: float) -> None:
        """The books are then derived again from there on. The first checkpoint always stays."""
        self._database.execute(
            "DELETE FROM checkpoints"
            " WHERE booked_until > max(?, (SELECT min(booked_until) FROM checkpoints))",
            instant,
        )

    def thin(self, final_before: float, passing_before: float) -> None:
        """Keep what it takes to derive any slot from `final_before` on."""
        self._database.execute(
            "DELETE FROM checkpoints WHERE (NOT lasting AND booked_until < ?) OR booked_until <"
            " (SELECT max(booked_until) FROM checkpoints WHERE lasting AND booked_until <= ?)",
            passing_before,
            final_before,
        )
