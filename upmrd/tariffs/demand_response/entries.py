"""Entering and cancelling paid events. Commands and the API both come here."""

from datetime import datetime, timedelta

from upmrd.model.errors import InputError
from upmrd.model.text import suggestion
from upmrd.model.times import seconds_of, unix
from upmrd.records.demand_response import PaidEvent, SettledEvent
from upmrd.state.agreements import Agreements
from upmrd.store.entries import CalledEvent, StoredEvent
from upmrd.tariffs.entries import Entries, check_length, check_range, read_range

SETTLED_FOR = timedelta(days=92)
"""An aggregator's statement can come this late, and show an event that was missed or called off."""


class PaidEvents(Entries[StoredEvent, PaidEvent]):
    """One that has ended can still be entered or cancelled, and the books follow."""

    noun = "paid event"

    def __init__(self, agreements: Agreements, now: datetime) -> None:
        super().__init__(agreements.store, agreements.store.paid_events, agreements.timezone, now)
        self._settings = agreements.settings

    def add(self, start: str, end: str, tariff: str = "") -> tuple[PaidEvent, bool]:
        """The event, and whether it is new. One that is there already is not added, so a retry is safe."""
        event = CalledEvent(*read_range(start, end, self._timezone), tariff)
        if tariff and tariff not in (labels := self._settings.tariff_labels):
            raise InputError(f"tariff: no [[tariff]] part is called that; {suggestion(tariff, labels)}")
        if event.stop <= event.start:
            raise InputError("end: should be after the start")
        self._require_open(event.start)
        check_length(event.start, event.stop)
        if event.stop > unix(self._now):
            check_range(event.start, event.stop, self._now)
        with self._store.transaction():
            for one in self._table.ending_after(event.start):
                if one.entry == event:
                    return self._described(one), False
            self._check_room(self._table.ending_after(unix(self._now - SETTLED_FOR)))
            return self.find(self._table.add(event, self._now.timestamp())), True

    def cancel(self, number: int) -> PaidEvent:
        self._require_open(seconds_of(self.find(number).start))
        return super().cancel(number)

    def lately(self) -> list[PaidEvent]:
        """Those to come, and those whose settlement can still change."""
        return list(map(self._described, self._table.ending_after(unix(self._now - SETTLED_FOR))))

    def _require_open(self, start: int) -> None:
        if start < unix(self._now - SETTLED_FOR):
            raise InputError(f"start: events are settled for {SETTLED_FOR.days} days, and that one is older")

    def _described(self, event: StoredEvent) -> PaidEvent:
        fields = self._shared_fields(event)
        settled = self._settlement(event) if fields["state"] in ("running", "ended") else None
        return PaidEvent(**fields, tariff=event.tariff, source=event.source, settled=settled)

    def _settlement(self, event: StoredEvent) -> SettledEvent | None:
        """It may have joined one that began in the cycle before. One that names no part is the first's."""
        found = self._store.cycles.events_before(event.start, 2)
        covering = [one for one in found if seconds_of(one.start) <= event.start < seconds_of(one.end)]
        labels = [event.tariff] if event.tariff else self._settings.tariff_labels
        own = (one for label in labels for one in covering if one.contract.startswith(f"{label}: "))
        return next(own, None)
