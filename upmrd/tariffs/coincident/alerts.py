"""Entering and cancelling alerts of the grid's peaks. Commands and the API both come here."""

from datetime import datetime

from upmrd.model.coincident import PeakWindow
from upmrd.model.errors import ConflictError, InputError, NotFoundError
from upmrd.model.times import local_time, unix
from upmrd.records.entries import PeakAlert
from upmrd.store.entries import StoredAlert
from upmrd.store.store import Store
from upmrd.tariffs.caps import MAX_PENDING_EVENTS, check_range, read_range, state_of

LONGEST_ALERT_HOURS = 24


class PeakAlerts:
    """Alerts as of one moment."""

    def __init__(self, store: Store, timezone: str, now: datetime) -> None:
        self._store, self._timezone, self._now = store, timezone, now

    def add(self, start: str, end: str, chance: float) -> tuple[PeakAlert, bool]:
        """The alert, and whether it is new. One for the same range is replaced, so a retry is safe."""
        window, alerts, now = (
            PeakWindow(*read_range(start, end, self._timezone), chance),
            self._store.alerts,
            self._now,
        )
        if not 0 < chance <= 1:
            raise InputError("chance: should be above 0 and at most 1; write 60% as 0.6")
        check_range(window.start, window.stop, now)
        if window.stop - window.start > 3600 * LONGEST_ALERT_HOURS:
            raise InputError(
                f"end: an alert lasts at most {LONGEST_ALERT_HOURS} hours; enter one for each day"
            )
        with self._store.transaction():
            pending = alerts.ending_after(unix(now))
            same = next(
                (one for one in pending if (one.start, one.stop) == (window.start, window.stop)), None
            )
            if same and same.chance == chance:
                return self._described(same), False
            if same:
                alerts.cancel(same.id, now.timestamp())
            elif len(pending) >= MAX_PENDING_EVENTS:
                raise ConflictError(
                    f"{MAX_PENDING_EVENTS:,} alerts are pending, which is the limit; cancel some"
                )
            return self._find(alerts.add(window, now.timestamp())), True

    def cancel(self, number: int) -> PeakAlert:
        """Even one that has ended, as a provisional charge may rest on it."""
        with self._store.transaction():
            self._store.alerts.cancel(self._find(number).id, self._now.timestamp())
            return self._find(number)

    def listed(self, *, past: bool) -> list[PeakAlert]:
        alerts = self._store.alerts
        return list(map(self._described, alerts.entered() if past else alerts.ending_after(unix(self._now))))

    def _find(self, number: int) -> PeakAlert:
        if found := self._store.alerts.entered(number):
            return self._described(found[0])
        raise NotFoundError("there is no alert with that id; the list of alerts gives each one's")

    def _described(self, alert: StoredAlert) -> PeakAlert:
        zone = self._timezone
        return PeakAlert(
            id=alert.id,
            start=local_time(alert.start, zone),
            end=local_time(alert.stop, zone),
            chance=alert.chance,
            state=state_of(alert, self._now),
            entered_at=local_time(alert.entered_at, zone),
            cancelled_at=None if alert.cancelled_at is None else local_time(alert.cancelled_at, zone),
        )
