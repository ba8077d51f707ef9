"""Booking finished slots as their readings come, and settling each cycle with its last slot."""

from collections.abc import Callable
from copy import deepcopy
from datetime import datetime, timedelta

import numpy as np

from upmrd.accounting.peak_history import RecordedPeaks, with_peak_so_far
from upmrd.accounting.readings import Readings, take_readings
from upmrd.accounting.settlement import settlements
from upmrd.accounting.site_state import SiteState
from upmrd.accounting.summary import Summariser
from upmrd.accounting.usage import SlotRules, book_slot, error_fade
from upmrd.contracts.agreements import Agreements
from upmrd.inputs.feeds import Feeds
from upmrd.inputs.history import LoadHistory
from upmrd.model.arrays import Floats
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.model.times import instant_of, unix
from upmrd.records.decision import Decision
from upmrd.records.schedule import ScheduleRow
from upmrd.store.state import Store

OnBooked = Callable[[ScheduleRow, Floats], None]


class Accountant:
    """`on_booked` hears each slot's row and the requests served for each tenant."""

    def __init__(self, feeds: Feeds, store: Store, agreements: Agreements, on_booked: OnBooked) -> None:
        self._feeds, self._store, self._agreements, self._on_booked = feeds, store, agreements, on_booked
        self.peaks = RecordedPeaks(store)
        self._summariser = Summariser(feeds, store, agreements, self.peaks)
        self._stale = timedelta(minutes=feeds.settings.control.stale_minutes)

    def tariff(self, state: SiteState, cycle: Slots, now: datetime) -> Tariff:
        """A cycle's tariff with the peaks that upmrd knows of, apart from those of the slots booked in it."""
        tariff = self._feeds.tariffs.tariff(cycle, now, self.peaks.before(cycle), strict=False)
        if state.account and unix(cycle.start) <= state.booked_until < unix(cycle.end):
            return with_peak_so_far(tariff, state.account.peaks_so_far_kw)
        return tariff

    def catch_up(self, state: SiteState, recent: LoadHistory, now: datetime) -> None:
        """Book each finished slot whose data has come, or is not going to."""
        while span := self._unbooked(state, now):
            cycle = self._agreements.cycle_at(span.start)
            readings, complete = take_readings(self._feeds, span, recent, now)
            # Data that is missing is waited for, until the source has shown that it is past that slot.
            given_up = min(now - self._stale, recent.fresh_until or span.start)
            settled = complete | (np.arange(1, span.count + 1) <= span.index(given_up))
            count = span.count if settled.all() else int(settled.argmin())
            if count:
                self._book(state, cycle, span.span(0, count), readings[:count], now)
            if count < span.count:
                return

    def projected(self, state: SiteState, recent: LoadHistory, now: datetime) -> SiteState:
        """The state as it should stand now, with data that is still to come forecast. It is not stored."""
        if self._unbooked(state, now):
            state = deepcopy(state)
        while span := self._unbooked(state, now):
            cycle = self._agreements.cycle_at(span.start)
            for index, readings in enumerate(take_readings(self._feeds, span, recent, now)[0]):
                self._enter(state, cycle, span.span(index, index + 1), readings)
            if span.end == cycle.end:
                state.account = None
        return state

    def _unbooked(self, state: SiteState, now: datetime) -> Slots | None:
        """The finished slots that are next to be booked, within one cycle."""
        start = instant_of(state.booked_until)
        cycle = self._agreements.cycle_at(start)
        first, stop = cycle.index(start), min(cycle.index(now), cycle.count)
        return cycle.span(first, stop) if stop > first else None

    def _book(
        self, state: SiteState, cycle: Slots, span: Slots, readings: list[Readings], now: datetime
    ) -> None:
        feeds, store, tariff = self._feeds, self._store, self.tariff(state, cycle, now)
        prices, first = tariff.price_per_kwh, cycle.index(span.start)
        planned = store.slots.rows("plan", unix(span.start), unix(span.end))
        booked = []
        for index, one in enumerate(readings):
            row, served = self._enter(state, cycle, span.span(index, index + 1), one)
            price, is_forecast = float(prices[first + index]), bool(tariff.forecast_slots[first + index])
            plan = planned.get(unix(span.at(index)))
            if plan and plan.price_is_forecast and plan.price_per_kwh is not None and not is_forecast:
                state.note_error("price", plan.price_per_kwh, price, error_fade(span.hours))
            row = row.model_copy(update={"price_per_kwh": price, "price_is_forecast": is_forecast})
            booked.append((row, served))
        settled = None
        if span.end == cycle.end:
            settled = settlements(state, set(feeds.roster.names), cycle, feeds.calendar.currency, unix(now))
        books = self._summariser.books(state, tariff, settled)
        with store.transaction():
            store.cycles.save_books(books)
            if settled is not None:
                store.statements.add(settled, now.timestamp())
                state.account = None
            store.slots.save_rows(row for row, _ in booked)
            store.slots.save_site_state(state.to_bytes())
        for row, served in booked:
            self._on_booked(row, served)

    def _enter(
        self, state: SiteState, cycle: Slots, slot: Slots, readings: Readings
    ) -> tuple[ScheduleRow, Floats]:
        settings = self._feeds.settings
        tenants = state.numbers_of(self._feeds.roster.names)
        if settings.measured.power is None:
            state.other_load_kw = 0.0
        if state.account is None:
            state.open_account(cycle.count, 0, 0.0)
        published = self._store.slots.decision_at(unix(slot.start))
        decision = published or Decision.fallback(settings.site, slot, "upmrd was not running", 0)
        rules = SlotRules(
            settings.site,
            self._feeds.battery,
            cycle,
            settings.cycle.boundary == "close",
            tenants,
            self._agreements.terms(slot),
            self._agreements.posted(slot).requests_per_unit,
            settings.pricing.price_per_request,
        )
        return book_slot(state, rules, decision, readings)
