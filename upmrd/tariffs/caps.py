"""Entering and cancelling power caps. Commands and the API both come here; it needs no solver."""

from collections.abc import Sequence
from datetime import datetime
from functools import cached_property

from upmrd.model.errors import ConflictError, InputError
from upmrd.model.times import instant_of, local_time, unix
from upmrd.records.entries import CapEventDetail
from upmrd.state.agreements import Agreements
from upmrd.store.entries import PowerCap, StoredCap
from upmrd.store.slots import LONGEST_SLOT_SECONDS
from upmrd.tariffs.entries import Entries, check_length, check_range, read_range

_MISS_SHOWN_SECONDS, _SHOWN_SECONDS, _FORECAST_SECONDS = 86_400, 7 * 86_400, 2 * 86_400
METER_ROUNDING = 5e-4


class CapEvents(Entries[StoredCap, CapEventDetail]):
    noun = "event"

    def __init__(self, agreements: Agreements, now: datetime) -> None:
        super().__init__(agreements.store, agreements.store.events, agreements.timezone, now)
        self._agreements = agreements

    def read_cap(self, start: str, end: str, cap_kw: float) -> PowerCap:
        cap = PowerCap(*read_range(start, end, self._timezone), cap_kw)
        check_cap(cap, self._now)
        return cap

    def add(self, start: str, end: str, cap_kw: float) -> tuple[CapEventDetail, bool]:
        """The event, and whether it is new. One that is there already is not added, so a retry is safe."""
        self._agreements.require_open("events, as it could not meet their caps")
        cap = self.read_cap(start, end, cap_kw)
        with self._store.transaction():
            pending = self._pending()
            if same := [one for one in pending if one.entry == cap]:
                return self._described(same[0]), False
            self._check_room(pending)
            return self.find(self._table.add(cap, self._now.timestamp())), True

    def cancel(self, number: int) -> CapEventDetail:
        with self._store.transaction():
            if self.find(number).state == "ended":
                raise ConflictError("that event has ended, so it stays on the record")
            return super().cancel(number)

    def lately_missed(self) -> list[CapEventDetail]:
        """For a day from an event's end, or from the late reading that showed the miss."""
        now, journal, missed = self._now.timestamp(), self._store.journal, []
        revisable = 86_400 * self._agreements.settings.control.revision_days
        for event in self._table.ending_after(now - revisable - _MISS_SHOWN_SECONDS):
            if event.start < now:
                known_at = journal.last_known_at("power", event.start - LONGEST_SLOT_SECONDS + 1, event.stop)
                is_news = now - max(event.stop, known_at or 0) < _MISS_SHOWN_SECONDS
                if is_news and (described := self._described(event)).met is False:
                    missed.append(described)
        return missed

    def lately(self) -> list[CapEventDetail]:
        """Those to come, those of the last week, and any that was lately found missed."""
        recent = map(self._described, self._table.ending_after(unix(self._now) - _SHOWN_SECONDS))
        return list({one.id: one for one in (*self.lately_missed(), *recent)}.values())

    def at_risk(self) -> list[CapEventDetail]:
        near = (one for one in self._pending() if one.start < unix(self._now) + _FORECAST_SECONDS)
        return [one for one in map(self._described, near) if one.at_risk]

    @cached_property
    def _forecast(self) -> tuple[dict[int, float], int]:
        """Power by slot, and a slot's seconds. Unless paused, not the plan's, which knows no later cap."""
        slot, is_paused = self._agreements.slot_at(self._now), self._store.notes.paused_at.read() is not None
        rows = self._store.expected_rows(unix(slot.start), unix(slot.start) + _FORECAST_SECONDS).items()
        known = ((start, row) for start, row in rows if is_paused or row.kind == "outlook")
        least_kw = {
            start: row.power_kw - (row.job_cut_kw or 0.0) for start, row in known if row.power_kw is not None
        }
        return least_kw, 60 * slot.minutes

    def _forecast_kw(self, event: StoredCap) -> float | None:
        if self._state(event) not in ("coming", "running"):
            return None
        power_kw, seconds = self._forecast
        return max(
            (kw for start, kw in power_kw.items() if event.start - seconds < start < event.stop), default=None
        )

    def _described(self, event: StoredCap) -> CapEventDetail:
        (met, peak_kw, estimated), forecast_kw = self._outcome(event), self._forecast_kw(event)
        return CapEventDetail(
            **self._shared_fields(event),
            cap_kw=event.cap_kw,
            source=event.source,
            met=met,
            missed_by_kw=None if met is None else 0.0 if met else (peak_kw or 0.0) - event.cap_kw,
            peak_kw=peak_kw,
            estimated=estimated,
            forecast_kw=forecast_kw,
            at_risk=forecast_kw is not None and forecast_kw > event.cap_kw * (1 + METER_ROUNDING),
        )

    def _outcome(self, event: StoredCap) -> tuple[bool | None, float | None, bool]:
        """Whether it was met, its peak, and whether that is estimated. Only the meter can show it met."""
        if event.cancelled_at is not None or event.start >= unix(self._now):
            return None, None, False
        first = self._agreements.slot_at(instant_of(max(event.start, event.entered_at)))
        rows = self._store.slots.rows("actual", unix(first.start), event.stop)
        most_kw = event.cap_kw * (1 + METER_ROUNDING)
        # A slot that had begun before both the event and its entry holds power that no cap applied to.
        if min(event.start, event.entered_at) > unix(first.start):
            rows = {
                start: row
                for start, row in rows.items()
                if start > unix(first.start) or (row.power_kw or 0) <= most_kw
            }
        if not rows:
            return None, None, False
        powers = [(row.power_kw or 0.0, bool(row.estimated)) for row in rows.values()]
        has_meter = self._agreements.settings.measured.power is not None
        if over := [(kw, guessed) for kw, guessed in powers if kw > most_kw and not (guessed and has_meter)]:
            return False, *max(over)
        estimated = any(guessed for _, guessed in powers)
        known = not estimated and (self._store.journal.booked_until() or 0) >= event.stop
        return True if known else None, max(powers)[0], estimated


def check_cap(cap: PowerCap, now: datetime) -> None:
    if not 0 <= cap.cap_kw < 1e12:
        raise InputError("cap_kw: should be a power in kW, at least 0 and under 10^12")
    check_range(cap.start, cap.stop, now)
    check_length(cap.start, cap.stop)


def given_caps(texts: Sequence[str], start: datetime, end: datetime, timezone: str) -> list[PowerCap]:
    """As typed after --cap, for the cycles from `start` to `end`."""
    caps = []
    for text in texts:
        try:
            first, last, power = map(str.strip, text.split(","))
            cap = PowerCap(*read_range(first, last, timezone), float(power))
            check_cap(cap, instant_of(cap.start))
        except InputError as error:
            raise InputError(f"--cap {text}: {error}") from None
        except ValueError:
            example = "2026-07-01T17:00,2026-07-01T20:00,900"
            raise InputError(f"--cap {text}: write it as START,END,KW, such as {example}") from None
        if cap.stop <= unix(start) or cap.start >= unix(end):
            span = f"{local_time(unix(start), timezone)} to {local_time(unix(end), timezone)}"
            raise InputError(f"--cap {text}: it lies outside {span}; correct it, or --at")
        caps.append(cap)
    return caps
