"""Deriving the books from what is stored of each slot, and settling or correcting each finished cycle."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from upmrd.books.events import EventBooks, booked_power
from upmrd.books.lines import issued
from upmrd.books.recorder import Recorder
from upmrd.books.settlement import entries_due, settlements
from upmrd.books.summary import Summariser, Summary
from upmrd.books.usage import BookedSlot, book_slot
from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.model.times import instant_of, unix
from upmrd.records.schedule import ScheduleRow
from upmrd.records.statements import Settlement
from upmrd.sources.feeds import Feeds
from upmrd.sources.readings import Reader
from upmrd.state.agreements import Agreements
from upmrd.state.facts import booked_facts
from upmrd.state.settings import SettingsLog
from upmrd.state.site_state import SiteState
from upmrd.store.store import Store
from upmrd.tariffs.booked import BookedTariff, TariffLog
from upmrd.tariffs.coincident.restating import Restater
from upmrd.tariffs.peak_history import RecordedPeaks, misnamed_peak, with_peak_so_far

OnBooked = Callable[[BookedSlot], None]

# Checkpoints are kept for this many of the last slots, and else one a day and at each cycle's end.
_RECENT_SLOTS = 4
_DAY_SECONDS = 86_400


@dataclass
class _Derived:
    """A cycle's slots from `first` on, which have been added to the `state` but not yet priced or stored."""

    state: SiteState
    cycle: Slots
    first: int
    booked: list[BookedSlot] = field(default_factory=list)
    checkpoints: dict[int, tuple[bytes, bool]] = field(default_factory=dict)


class Accountant:
    """A cycle is priced at its end, and whenever it is saved. `on_booked` then hears of its slots."""

    def __init__(self, feeds: Feeds, store: Store, agreements: Agreements, on_booked: OnBooked) -> None:
        self._feeds, self._store, self._agreements, self._on_booked = feeds, store, agreements, on_booked
        self.peaks = RecordedPeaks(store)
        self._settings = SettingsLog(feeds.booked_settings, store)
        self._tariffs = TariffLog(feeds.tariffs, store)
        self._recorder = Recorder(feeds, store, agreements, self._settings, self._tariffs)
        self._summariser = Summariser(store, self._settings, self.peaks, shadow=feeds.settings.daemon.shadow)
        self._restater = Restater(store, self._tariffs)
        self.events = EventBooks(feeds, store, self._tariffs)
        self._shown: tuple[Slots, Floats] | None = None
        self._unsaved: _Derived | None = None
        self._current_tariff: Tariff | None = None

    def site_state(self) -> SiteState:
        """Once the books have begun. Do not change it."""
        if self._unsaved:
            return self._unsaved.state
        stored = self._store.checkpoints.latest()
        assert stored
        return SiteState.from_bytes(stored)

    def begin(self, state: SiteState) -> None:
        with self._store.transaction():
            self._settings.record(state.booked_until)
            self._store.checkpoints.save(state.booked_until, state.to_bytes(), lasting=True)

    def note_settings(self, now: datetime) -> None:
        if self._settings.are_new(now.timestamp()):
            with self._store.transaction():
                self._settings.record(now.timestamp())
                if self._settings.configured.peak_so_far_kw:  # The one setting that speaks of the past.
                    self._store.checkpoints.drop_after(self._store.checkpoints.bounds()[1] - 1)

    def tariff(self, state: SiteState, cycle: Slots, now: datetime) -> Tariff:
        """A cycle's tariff with the peaks that upmrd knows of, apart from those of the slots booked in it."""
        feeds, account = self._feeds, state.account_of(cycle)
        tariff = feeds.tariffs.tariff(cycle, now, self.peaks.before(cycle), strict=False)
        if cycle.start <= now:
            feeds.tariffs.warn_of_unknown_peaks(tariff)
        if account and tariff.events:
            tariff = self.events.with_baselines(tariff, account, now)
        if account and account.first_slot:
            tariff = with_peak_so_far(tariff, self._summariser.peaks_so_far(account, cycle))
            if problem := misnamed_peak(tariff, feeds.settings.control.peak_so_far_kw):
                feeds.sources.warn(problem)
            elif tariff.demand_charges and not any(tariff.peaks_so_far_kw.values()):
                feeds.sources.warn(
                    "upmrd began in mid-cycle without control.peak_so_far_kw, so this cycle's figures assume "
                    "that no peak had been set; set it and reload"
                )
        if cycle.start <= now < cycle.end:
            self._current_tariff = tariff
        return tariff

    def current_tariff(self, cycle: Slots, now: datetime) -> Tariff:
        """An update that decides nothing still has to make it, or its warnings would leave the page."""
        made = self._current_tariff
        return made if made and made.slots == cycle else self.tariff(self.site_state(), cycle, now)

    def catch_up(self, recent: Sequence[LoadHistory] | None, now: datetime) -> None:
        """Store what has come or changed, and bring the books and the statements into line with it."""
        cycle, self._current_tariff = self._agreements.cycle_at(now), None
        self._tariffs.keep(cycle, now, self._recorder.final_before)
        self.events.keep_power_before(cycle, now)
        try:
            if recent:
                reader = Reader(self._feeds, recent, now)
                try:
                    self._recorder.read_again(reader, now)
                finally:
                    self._recorder.book_new(reader, now)
        finally:
            self._derive(now)

    def save(self, now: datetime) -> None:
        """Price and store the cycle so far. Readings that may be revised need that after each `catch_up`."""
        derived, self._unsaved = self._unsaved, None
        if derived:
            self._price_and_save(derived, derived.state.booked_until, now)
        self._restater.follow(self._agreements.cycle_at(now), now)
        self.events.follow(now)

    def saving_if(self, state: SiteState, cycle: Slots, prompt_requests: Mapping[str, Floats]) -> float:
        """That of the cycle which `state` ends, had the baseline run those requests in those pools."""
        tariff, state = self._tariffs.stored(cycle), deepcopy(state)
        assert tariff is not None
        for name, requests in prompt_requests.items():
            if account := state.pools[name].account:
                account.by_slot.prompt_requests = requests
        return self._summary(state, cycle, tariff, None, cycle.end).books.saving

    def projected(self, recent: Sequence[LoadHistory], now: datetime) -> SiteState:
        """How the site should stand now, with data still to come forecast. Stores nothing."""
        state = self.site_state()
        if state.booked_until >= unix(self._agreements.slot_at(now).start):
            return state
        state = deepcopy(state)
        while state.booked_until < (self._store.journal.booked_until() or 0):
            cycle = self._agreements.cycle_at(instant_of(state.booked_until))
            for facts in booked_facts(self._store, self._settings, cycle, state.booked_until):
                book_slot(state, facts)
        for facts in self._recorder.pending(Reader(self._feeds, recent, now), now):
            book_slot(state, facts)
        return state

    def _derive(self, now: datetime) -> None:
        """From the last checkpoint on. Each cycle is one transaction, so it can stop anywhere."""
        booked_until = self._store.journal.booked_until() or 0
        if self._store.checkpoints.bounds()[1] < booked_until:
            state = self.site_state()
            while state.booked_until < booked_until:
                start = instant_of(state.booked_until)
                cycle = self._agreements.cycle_at(start)
                derived = self._unsaved or _Derived(state, cycle, cycle.index(start))
                self._book(derived, booked_until)
                self._unsaved = derived if state.booked_until < unix(cycle.end) else None
                if not self._unsaved:
                    self._price_and_save(derived, booked_until, now)

    def _book(self, derived: _Derived, booked_until: int) -> None:
        state, cycle, step = derived.state, derived.cycle, derived.cycle.minutes * 60
        for facts in booked_facts(self._store, self._settings, cycle, state.booked_until):
            derived.booked.append(book_slot(state, facts))
            until = state.booked_until
            is_end = until == unix(cycle.end)
            lasting = is_end or until % _DAY_SECONDS < step
            needed = is_end or (lasting and until > self._recorder.final_before - _DAY_SECONDS)
            if needed or booked_until - _RECENT_SLOTS * step <= until < booked_until:
                derived.checkpoints[until] = state.to_bytes(), lasting

    def _price_and_save(self, derived: _Derived, booked_until: int, now: datetime) -> None:
        store, state, cycle, first = self._store, derived.state, derived.cycle, derived.first
        tariff, account, settled = self._tariffs.stored(cycle), state.account, None
        assert tariff is not None
        assert account is not None
        if account.is_finished:
            settled = settlements(store, state, self._settings, cycle, unix(now))
        summary = self._summary(state, cycle, tariff, settled, now)
        shown = np.stack(
            [summary.baseline_kwh / cycle.hours, tariff.price_per_kwh, tariff.is_forecast, summary.unfollowed]
        )
        rows = [_priced(one.row, shown[:, slot]) for slot, one in enumerate(derived.booked, first)]
        if state.booked_until not in derived.checkpoints:
            derived.checkpoints[state.booked_until] = state.to_bytes(), False
        earlier = self._outdated_rows(cycle, shown, account.first_derived, first)
        with store.transaction():
            store.cycles.save_books(summary.books)
            self.peaks.forget_after(cycle)
            if settled is not None and not self._feeds.settings.daemon.shadow:
                due = entries_due(settled, issued(store, cycle.timezone, unix(cycle.start)))
                store.statements.add(due, now.timestamp())
            store.slots.save_rows([*earlier, *rows])
            for until, (stored, lasting) in derived.checkpoints.items():
                store.checkpoints.save(until, stored, lasting=lasting)
            store.checkpoints.thin(
                self._recorder.final_before, booked_until - _RECENT_SLOTS * cycle.minutes * 60
            )
        self._shown = cycle, shown
        for row, one in zip(rows, derived.booked, strict=True):
            self._on_booked(replace(one, row=row))

    def _summary(
        self,
        state: SiteState,
        cycle: Slots,
        tariff: BookedTariff,
        settled: Sequence[Settlement] | None,
        now: datetime,
    ) -> Summary:
        summary = self._summariser.summary(state, cycle, tariff, settled)
        assert state.account
        power = booked_power(state.account, cycle, summary.baseline_kwh)
        return replace(summary, books=self.events.settled(summary.books, tariff, now, power))

    def _outdated_rows(self, cycle: Slots, shown: Floats, first: int, stop: int) -> list[ScheduleRow]:
        """A slot's baseline and price can change after its row was written."""
        if self._shown and self._shown[0] == cycle:
            changed = np.flatnonzero((self._shown[1] != shown)[:, first:stop].any(axis=0))
            first += int(changed[0]) if len(changed) else stop
        stored = self._store.slots.rows("actual", unix(cycle.at(first)), unix(cycle.at(stop)))
        priced = {at: _priced(row, shown[:, cycle.index(instant_of(at))]) for at, row in stored.items()}
        return [row for at, row in priced.items() if row != stored[at]]


def _priced(row: ScheduleRow, shown: Floats) -> ScheduleRow:
    baseline_kw, price, is_forecast, unfollowed = shown.tolist()
    figures = {
        "baseline_power_kw": baseline_kw,
        "price_per_kwh": price,
        "price_is_forecast": bool(is_forecast),
        "unfollowed": bool(unfollowed),
    }
    return row.model_copy(update=figures)
