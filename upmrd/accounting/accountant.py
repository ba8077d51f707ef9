"""Booking finished slots as their readings come, and settling each cycle with its last slot."""

from collections.abc import Callable
from copy import deepcopy
from datetime import datetime, timedelta

import numpy as np

from upmrd.accounting.site_state import SiteState
from upmrd.accounting.summary import Books, with_peak_so_far
from upmrd.accounting.usage import Booked, Readings, SlotRules, book_slot, error_fade
from upmrd.contracts.agreements import Agreements
from upmrd.inputs.feeds import Feeds
from upmrd.inputs.history import LoadHistory
from upmrd.inputs.measured import configured_meters, read_measured
from upmrd.model.arrays import Floats, Mask
from upmrd.model.errors import UpmrdError
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.model.times import instant_of, unix
from upmrd.records.decision import Decision, fallback
from upmrd.records.plan import Document
from upmrd.store.state import Store

OnBooked = Callable[[Document, Floats], None]


class Accountant:
    """`on_booked` hears each slot's row and the requests served for each tenant."""

    def __init__(
        self, feeds: Feeds, store: Store, agreements: Agreements, books: Books, on_booked: OnBooked
    ) -> None:
        self._feeds, self._store, self._agreements, self._books = feeds, store, agreements, books
        self._on_booked = on_booked
        self._stale = timedelta(minutes=feeds.settings.control.stale_minutes)

    def tariff(self, state: SiteState, cycle: Slots, now: datetime) -> Tariff:
        """A cycle's tariff with the peaks that upmrd knows of, apart from those of the slots booked in it."""
        tariff = self._feeds.tariffs.tariff(cycle, now, self._books.earlier_peaks(cycle), strict=False)
        is_open = state.account and unix(cycle.start) <= state.booked_until < unix(cycle.end)
        return (
            with_peak_so_far(tariff, state.account.peaks_so_far_kw) if state.account and is_open else tariff
        )

    def catch_up(self, state: SiteState, recent: LoadHistory, now: datetime) -> None:
        """Book each finished slot whose data has come, or is not going to."""
        while span := self._unbooked(state, now):
            cycle = self._agreements.cycle_at(span.start)
            observations, complete = self._observe(span, recent, now)
            # Data that is missing is waited for, until the source has shown that it is past that slot.
            given_up = min(now - self._stale, recent.fresh_until or span.start)
            settled = complete | (np.arange(1, span.count + 1) <= span.index(given_up))
            count = span.count if settled.all() else int(settled.argmin())
            if count:
                self._book(state, cycle, span.span(0, count), observations[:count], now)
            if count < span.count:
                return

    def projected(self, state: SiteState, recent: LoadHistory, now: datetime) -> SiteState:
        """The state as it should stand now, with data that is still to come forecast. It is not stored."""
        if self._unbooked(state, now):
            state = deepcopy(state)
        while span := self._unbooked(state, now):
            cycle = self._agreements.cycle_at(span.start)
            for index, readings in enumerate(self._observe(span, recent, now)[0]):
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

    def _observe(self, span: Slots, recent: LoadHistory, now: datetime) -> tuple[list[Readings], Mask]:
        """What is known of each slot, and whether that is everything."""
        feeds, roster, first = self._feeds, self._feeds.roster, recent.slots.index(span.start)
        if first >= 0 and recent.slots.minutes == span.minutes:
            measured, filled = (
                table[first : first + span.count] for table in (recent.measured, recent.filled)
            )
        else:
            measured = feeds.load.read(span, now)
            filled = np.nan_to_num(measured)
        meters = {name: self._meter(name, span, now) for name in configured_meters(feeds)}
        complete = ~np.isnan(np.hstack([measured, *meters.values()])).any(axis=1)
        power, level = (
            meters.get(name, np.full((span.count, 1), np.nan))[:, 0] for name in ("power", "battery")
        )
        observations = [
            Readings(
                roster.by_tenant(filled[index]),
                np.isnan(measured[index])[roster.column_of],
                roster.by_tenant(meters["served"][index]) if "served" in meters else None,
                float(power[index]),
                float(level[index]),
            )
            for index in range(span.count)
        ]
        return observations, complete

    def _meter(self, name: str, span: Slots, now: datetime) -> Floats:
        try:
            values = read_measured(self._feeds, name, span, now)
        except UpmrdError as error:
            self._feeds.sources.warn(f"{error}; its figures are estimated meanwhile")
            return np.full((span.count, len(self._feeds.roster.columns) if name == "served" else 1), np.nan)
        if np.isnan(values).all() and now - span.start >= self._stale:
            problem = f"no data since {span.label(0)}; its figures are estimated"
            self._feeds.sources.mark_down(f"measured.{name}", problem)
        return values

    def _book(
        self, state: SiteState, cycle: Slots, span: Slots, observations: list[Readings], now: datetime
    ) -> None:
        store, tariff = self._store, self.tariff(state, cycle, now)
        prices, first = tariff.price_per_kwh, cycle.index(span.start)
        planned = store.slots.rows("plan", unix(span.start), unix(span.end))
        rows, served = {}, []
        for index, readings in enumerate(observations):
            start, price = unix(span.at(index)), float(prices[first + index])
            decision, booked = self._enter(state, cycle, span.span(index, index + 1), readings)
            is_forecast = bool(tariff.forecast_slots[first + index])
            if start in planned and planned[start]["price_is_forecast"] and not is_forecast:
                state.note_error("price", planned[start]["price_per_kwh"], price, error_fade(span.hours))
            rows[start] = _row(span.label(index), decision, booked, price, is_forecast)
            served.append(booked.served_by_tenant)
        closing = self._books.closing(state, tariff) if span.end == cycle.end else None
        with store.transaction():
            if closing:
                self._books.close(cycle, *closing, now.timestamp())
                state.account = None
            else:
                self._books.update(state, tariff)
            store.slots.save_rows("actual", rows)
            store.slots.save_site_state(state.to_bytes())
        for row, by_tenant in zip(rows.values(), served, strict=True):
            self._on_booked(row, by_tenant)

    def _enter(
        self, state: SiteState, cycle: Slots, slot: Slots, readings: Readings
    ) -> tuple[Decision, Booked]:
        settings = self._feeds.settings
        tenants = state.numbers_of(self._feeds.roster.names)
        if settings.measured.power is None:
            state.other_load_kw = 0.0
        if state.account is None:
            state.open_account(cycle.count, 0, 0.0)
        published = self._store.slots.decision_at(unix(slot.start))
        if published:
            decision = Decision.of(published)
        else:
            decision = fallback(settings.site, slot.hours, "upmrd was not running", 0)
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
        return decision, book_slot(state, rules, decision, readings)


def _row(start: str, decision: Decision, booked: Booked, price_per_kwh: float, is_forecast: bool) -> Document:
    return (
        {"start": start}
        | booked.figures
        | {
            "arrived_low_requests": decision.expected_low_requests,
            "arrived_high_requests": decision.expected_high_requests,
            "price_per_kwh": price_per_kwh,
            "price_is_forecast": is_forecast,
            "ceiling_requests": decision.ceiling_requests,
            "ceiling_kw": decision.ceiling_kw,
            "mode": decision.mode,
            "estimated": booked.estimated,
        }
    )
