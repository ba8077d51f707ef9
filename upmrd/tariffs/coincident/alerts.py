"""Entering and cancelling alerts of the grid's peaks. Commands and the API both come here."""

from datetime import datetime

from upmrd.model.coincident import PeakWindow
from upmrd.model.errors import InputError
from upmrd.records.entries import PeakAlert
from upmrd.store.entries import StoredAlert
from upmrd.store.store import Store
from upmrd.tariffs.entries import Entries, check_range, read_range

LONGEST_ALERT_HOURS = 24


class PeakAlerts(Entries[StoredAlert, PeakAlert]):
    """Even one that has ended can be cancelled, as a provisional charge may rest on it."""

    noun = "alert"

    def __init__(self, store: Store, timezone: str, now: datetime) -> None:
        super().__init__(store, store.alerts, timezone, now)

    def add(self, start: str, end: str, chance: float) -> tuple[PeakAlert, bool]:
        """The alert, and whether it is new. One for the same range is replaced, so a retry is safe."""
        first, stop = read_range(start, end, self._timezone)
        if not 0 < chance <= 1:
            raise InputError("chance: should be above 0 and at most 1; write 60% as 0.6")
        check_range(first, stop, self._now)
        if stop - first > 3600 * LONGEST_ALERT_HOURS:
            raise InputError(
                f"end: an alert lasts at most {LONGEST_ALERT_HOURS} hours; enter one for each day"
            )
        with self._store.transaction():
            pending = self._pending()
            same = next((one for one in pending if (one.start, one.stop) == (first, stop)), None)
            if same and same.chance == chance:
                return self._described(same), False
            if same:
                self._table.cancel(same.id, self._now.timestamp())
            else:
                self._check_room(pending)
            return self.find(self._table.add(PeakWindow(first, stop, chance), self._now.timestamp())), True

    def _described(self, alert: StoredAlert) -> PeakAlert:
        return PeakAlert(**self._shared_fields(alert), chance=alert.chance)
