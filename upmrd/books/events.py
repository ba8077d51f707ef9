"""Paid events in the books. They are settled again whenever a reading or an event changes."""

import math
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.demand_response import DemandResponse, PricedEvent
from upmrd.model.errors import UpmrdError
from upmrd.model.plan import Totals
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.model.times import instant_of, local_time, seconds_of, unix
from upmrd.records.books import Books
from upmrd.records.demand_response import PowerBefore
from upmrd.sources.feeds import Feeds
from upmrd.state.site_state import CycleAccount
from upmrd.store.store import Store
from upmrd.tariffs.booked import BookedTariff, TariffLog
from upmrd.tariffs.demand_response.called import Span, contract_of, spans_in
from upmrd.tariffs.demand_response.entries import SETTLED_FOR
from upmrd.tariffs.demand_response.settlement import LOOKED_BACK, PowerHistory, deemed_baseline, settle

_NO_POWER = PowerHistory(*np.zeros((4, 0)))


def booked_power(account: CycleAccount, cycle: Slots, unmanaged_kwh: Floats) -> PowerHistory:
    first, stop, figures = account.first_derived, account.next_slot, account.by_slot
    series = figures.grid_kwh / cycle.hours, unmanaged_kwh / cycle.hours, 1 - figures.metered
    return PowerHistory(cycle.edges[first : stop + 1], *(one[first:stop] for one in series))


class EventBooks:
    def __init__(self, feeds: Feeds, store: Store, tariffs: TariffLog) -> None:
        self._feeds, self._store, self._tariffs = feeds, store, tariffs
        self._followed: object = None
        self._read_before: object = None

    def settled(
        self, books: Books, tariff: BookedTariff, now: datetime, latest: PowerHistory = _NO_POWER
    ) -> Books:
        """`latest` is the cycle's own power, where that is newer than the stored rows."""
        cycle, contracts = books.cycle.as_slots(), tariff.contracts_at(0)
        if not (contracts or books.events):
            return books
        called, by_contract = self._store.paid_events.ending_after(0), []
        for contract in contracts:
            in_force = (
                (one, span)
                for span in spans_in(cycle, contract, contracts, called)
                for one in tariff.contracts_at(cycle.index(instant_of(span.start)))
            )
            by_contract.append([(one, span) for one, span in in_force if one.name == contract.name])
        begun = [one for some in by_contract for one in some if one[1].start < unix(now)]
        power = self._power(begun, latest, cycle) if begun else _NO_POWER
        events = [one for terms in by_contract for one in settle(terms, called, power, cycle)]
        committed = tariff.committed_payment(cycle)
        totals = _with_payment(books.totals, committed + sum(one.payment for one in events))
        baseline = _with_payment(books.baseline, committed + sum(one.unmanaged_payment for one in events))
        events.sort(key=lambda one: seconds_of(one.start))
        is_estimated = any(one.estimated for one in events)
        return books.restated(
            totals, baseline, "events", is_estimated, events=events, committed_payment=committed
        )

    def follow(self, now: datetime) -> None:
        """Every recent cycle once the events have changed, and else any whose event outlasts it."""
        store, mark = self._store, (self._store.paid_events.mark(), now.date())
        if not any(mark[0]):
            return
        most = 2 if mark == self._followed else SETTLED_FOR.days + 2
        for summary in store.cycles.books_before(math.inf, most):
            cycle = summary.cycle.as_slots()
            outlasts = any(seconds_of(one.end) > unix(cycle.end) for one in summary.events)
            if cycle.end > now - SETTLED_FOR and (outlasts or mark != self._followed):
                books, tariff = store.cycles.books_at(unix(cycle.start)), self._tariffs.stored(cycle)
                if books and tariff and (again := self.settled(books, tariff, now)) != books:
                    store.cycles.save_books(again)
        self._followed = mark

    def with_baselines(self, tariff: Tariff, account: CycleAccount, now: datetime) -> Tariff:
        """For the events that are under way, or whose adjustment is known."""
        cycle, contracts = tariff.slots, {one.name: one for one in tariff.contracts}
        latest = booked_power(account, cycle, account.by_slot.grid_kwh)

        def with_baseline(event: PricedEvent) -> PricedEvent:
            known_at = event.adjustment_window[1] if event.adjustment_window else event.start
            if event.is_likely or known_at > unix(now) or not event.per_kwh:
                return event
            contract, span = contracts[event.contract], Span(event.start, event.stop)
            power = self._power([(contract, span)], latest, cycle)
            called = self._store.paid_events.ending_after(0)
            deemed = deemed_baseline(contract, span, called, power, power.kw, cycle.timezone)
            return replace(event, baseline_kw=deemed.kw if deemed else None)

        return replace(tariff, events=tuple(map(with_baseline, tariff.events)))

    def needed_from(self, now: datetime) -> float:
        """The oldest slot that an event could yet be settled on, whatever daemon.retention_days is."""
        cycle = self._feeds.calendar.cycle_at(now)
        if not self._contracts(cycle.slot_at(now), 0):
            return math.inf
        return unix(now - SETTLED_FOR - (cycle.end - cycle.start) - LOOKED_BACK)

    def warn_of_unpaid(self, cycle: Slots, now: datetime) -> None:
        contracts = self._contracts(cycle, cycle.count)
        for one in self._store.paid_events.ending_after(unix(now) - 86_400):
            if not contract_of(one, contracts):
                where = f"[[tariff]] part {one.tariff!r} is no" if one.tariff else "tariff has no"
                self._feeds.sources.warn(
                    f"paid event {one.id}, from {local_time(one.start, self._feeds.calendar.timezone)}, does "
                    f"nothing, as the {where} demand-response contract; add one, or cancel the event"
                )

    def _contracts(self, cycle: Slots, slot: int) -> list[DemandResponse]:
        return tariff.contracts_at(slot) if (tariff := self._tariffs.stored(cycle)) else []

    def _power(
        self, terms: list[tuple[DemandResponse, Span]], latest: PowerHistory, cycle: Slots
    ) -> PowerHistory:
        """As far as those events and their baselines reach."""
        start = min(span.start - _reach(contract).total_seconds() for contract, span in terms)
        stop = max(span.stop for _, span in terms)
        stored, after = (self._stored(first, stop) for first in (start, unix(cycle.end)))
        kept = self._store.notes.power_before.read()
        kw = np.array(kept.kw, dtype=float)
        edges = kept.start + kept.slot_seconds * np.arange(len(kw) + 1.0)
        before = PowerHistory(edges, kw, kw, 1 - np.array(kept.is_metered, dtype=float))
        return before.then(stored).then(latest).then(after)

    def _stored(self, start: float, stop: float) -> PowerHistory:
        starts, stops, *figures = self._store.slots.power(start, stop).T
        return PowerHistory(np.append(starts, stops[-1:]), *figures)

    def keep_power_before(self, cycle: Slots, now: datetime) -> None:
        """Read once a day while a baseline can reach it. What a source once showed stays if it forgets."""
        if self._read_before == (key := cycle if self._feeds.tariffs.is_final else now.date()):
            return
        self._read_before, journal, note = key, self._store.journal, self._store.notes.power_before
        contracts = self._contracts(cycle, 0)
        end = cycle.index(instant_of((journal.booked_from() or journal.booked_until() or unix(now)) - 1)) + 1
        reach = max(map(_reach, contracts), default=timedelta())
        slots = cycle.span(end - reach // cycle.step, end)
        if not contracts or slots.end + reach < cycle.start:
            return
        found = np.full((2, LOOKED_BACK // cycle.step), np.nan)
        other_load = self._feeds.other_load
        try:
            found[0, -slots.count :] = other_load.metered_kw(slots, now)
            if np.isnan(found[0, -slots.count :]).any():
                found[1, -slots.count :] = other_load.unmanaged_kw(slots, now)
        except UpmrdError as error:
            self._feeds.sources.warn(f"{error}; events keep the baseline days that they have")
            self._read_before = None
        note.save(_merged(note.read(), cycle.span(end - found.shape[1], end), *found))


def _reach(contract: DemandResponse) -> timedelta:
    """With room for the adjustment's hours, and for a change of the clocks."""
    return timedelta(2 + (contract.baseline.lookback_days if contract.baseline else 0))


def _merged(kept: PowerBefore, slots: Slots, metered_kw: Floats, modelled_kw: Floats) -> PowerBefore:
    start, seconds = unix(slots.start), slots.minutes * 60
    if (kept.start, kept.slot_seconds) == (start, seconds):
        old_kw = np.array(kept.kw, dtype=float)
        metered_kw = np.where(np.isnan(metered_kw) & kept.is_metered, old_kw, metered_kw)
        modelled_kw = np.where(np.isnan(old_kw), modelled_kw, old_kw)
    elif kept.start + kept.slot_seconds * len(kept.kw) >= unix(slots.end):
        return kept  # The slots' length has changed since.
    kw = np.where(np.isnan(metered_kw), modelled_kw, metered_kw).tolist()
    return PowerBefore(
        start=start,
        slot_seconds=seconds,
        kw=[None if math.isnan(one) else one for one in kw],
        is_metered=(~np.isnan(metered_kw)).tolist(),
    )


def _with_payment(totals: Totals, payment: float) -> Totals:
    profit = None if totals.profit is None else totals.profit + payment - totals.event_payment
    return replace(totals, event_payment=payment, profit=profit)
