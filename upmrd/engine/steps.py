"""Bringing everything up to date. The daemon and the backtest both do nothing else."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import Literal, TypeVar

from upmrd.books.accountant import Accountant, OnBooked
from upmrd.books.unbooked import unbooked_peak
from upmrd.control.decision import solve
from upmrd.control.drain import drain_of
from upmrd.control.outlook import outlook_rows
from upmrd.control.peak_watch import PeakWatch
from upmrd.control.solved import Solved
from upmrd.engine.fallback import fallback_now, obeys_pause, publish_orders
from upmrd.engine.observe import take_snapshot
from upmrd.forecast.history import LoadHistory
from upmrd.model.errors import InputError, SourceError, UpmrdError
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, unix
from upmrd.offers.cards import Offers
from upmrd.optimise.lookahead import WarmStart
from upmrd.records.decision import Decision, Orders
from upmrd.sources.feeds import Feeds
from upmrd.sources.warnings import input_warnings
from upmrd.state.agreements import Agreements
from upmrd.state.site_state import SiteState
from upmrd.store.holds import forget_jobs_before
from upmrd.tariffs.coincident.restating import RESTATED_FOR
from upmrd.tariffs.coincident.watch import watch_grid
from upmrd.tariffs.peak_history import misnamed_peak, with_peak_so_far
from upmrd.tariffs.signals import receive

Task = Literal["clock", "events", "load", "books", "plan", "decision", "next card"]
Result = TypeVar("Result")

# A fallback can be replaced this far into its slot. After that the slot has mostly been run on it.
_RETRY_SHARE = 0.25
_LONGEST_JOB_SECONDS = 365 * 86_400


class Engine:
    """All its memory is in the store, so a new one carries on exactly where the last one stopped."""

    def __init__(
        self, feeds: Feeds, on_booked: OnBooked = lambda slot: None, until: datetime | None = None
    ) -> None:
        """Nothing is planned or decided from `until` on."""
        assert feeds.store
        self.feeds, self.store, self._until = feeds, feeds.store, until
        self.agreements = Agreements(feeds.settings, self.store)
        self.accountant = Accountant(feeds, self.store, self.agreements, on_booked)
        self._offers = Offers(feeds, self.agreements)
        self._peak_watch = PeakWatch(self.store, feeds.settings.fleets)
        self._failures: dict[str, UpmrdError] = {}
        self._warnings: tuple[Slots | None, list[str]] = None, []
        self._forgot_at = 0

    def advance(self, now: datetime) -> dict[str, UpmrdError]:
        """Book the past, plan the cycle, decide the slot and announce the next card, wherever that is due.

        Safe to call at any time and any number of times. One task's failure does not stop the others, and
        each is returned by its task. Nothing is stored until there has been a first plan.
        """
        self._failures = {}
        self.feeds.refresh()
        cycle = self.agreements.cycle_at(now)
        self._try("events", lambda: self._receive(now))
        if not self.has_begun and not self._try("plan", lambda: self._begin(cycle, now)):
            return self._failures
        if not self._try("clock", lambda: self._check_clock(now)):
            return self._failures
        self.store.cycles.redate_cards(now.timestamp())
        self.agreements.record_configured(now)
        self.accountant.note_settings(now)
        read = self._read_load(cycle, now)
        load = _all_of(read)
        self._try("books", lambda: self._book(load, now))
        if self._until is None or now < self._until:
            pairs = zip(self.feeds.pools, read, strict=True)
            remembered = _all_of([one or pool.load.remembered(cycle, now) for pool, one in pairs])
            self._run_cycle(cycle, remembered, now)
            self._warn(cycle, load, now)
            self._watch(now)
            if self._until is None or cycle.end < self._until:
                self._try("next card", lambda: self._announce(cycle, now))
        self._forget_old(now)
        return self._failures

    @property
    def has_begun(self) -> bool:
        return self.store.journal.booked_until() is not None

    def _try(self, task: Task, work: Callable[[], Result]) -> Result | None:
        try:
            return work()
        except UpmrdError as error:
            self._failures[task] = error
            return None

    def _receive(self, now: datetime) -> None:
        """The tariff's own events. A server's come from the daemon, which can answer it."""
        feeds = self.feeds
        for label in feeds.sources.signal_labels("tariff"):
            receive(self.store, feeds.settings, feeds.sources, label, now)

    def _begin(self, cycle: Slots, now: datetime) -> bool:
        if error := self._failures.get("events"):
            raise error
        feeds, first_slot = self.feeds, cycle.index(now)
        opening, slot_start = feeds.configured_opening, cycle.at(first_slot)
        peak_so_far_kw = feeds.settings.control.peak_so_far_kw if first_slot else 0.0
        tariff = with_peak_so_far(feeds.tariffs.tariff(cycle, now), [peak_so_far_kw])
        if problem := misnamed_peak(tariff, peak_so_far_kw):
            raise InputError(problem)
        pools = self.agreements.pools.values()
        if not self.store.cycles.has_plan_at(unix(now)):
            rosters = [one.roster_at(now, one.configured_declarations(slot_start)) for one in pools]
            self._offers.plan(tariff, opening, rosters, now)
        state = SiteState(unix(slot_start), opening.stored_kwh)
        state.open_account(cycle.count, first_slot)
        with self.store.transaction():
            self.agreements.record_configured(slot_start)
            self.accountant.begin(state)
        return True

    def _check_clock(self, now: datetime) -> bool:
        booked_until = instant_of(self.store.journal.booked_until() or 0)
        if now < booked_until:
            raise UpmrdError(
                f"the clock has gone back; the books run to {booked_until.isoformat()} and wait for it"
            )
        return True

    def _read_load(self, cycle: Slots, now: datetime) -> list[LoadHistory | None]:
        """None for a pool whose source fails. The others are still read."""
        return [self._try("load", partial(one.load.history, cycle, now)) for one in self.feeds.pools]

    def _book(self, load: Sequence[LoadHistory] | None, now: datetime) -> None:
        try:
            self.accountant.catch_up(load, now)
        finally:
            self.accountant.save(now)

    def _run_cycle(self, cycle: Slots, load: Sequence[LoadHistory] | None, now: datetime) -> None:
        """The decision is the more urgent, but needs the card, which may have to come with the plan."""
        tasks: list[tuple[Task, Callable[[], None]]] = [("decision", lambda: self._decide(load, now))]
        if not self.store.cycles.has_plan_at(unix(now)):
            place = 1 if self.store.cycles.card_at(unix(now)) else 0
            tasks.insert(place, ("plan", lambda: self._plan(cycle, now)))
        for task, work in tasks:
            self._try(task, work)

    def _plan(self, cycle: Slots, now: datetime) -> None:
        state = self.accountant.site_state()
        opening = state.opening(self.feeds.settings.fleets, self.feeds.battery, cycle)
        if state.booked_until != unix(cycle.start):
            opening = opening.without_backlog()
        tariff = self.accountant.tariff(state, cycle, now)
        rosters = [one.roster_at(now) for one in self.agreements.pools.values()]
        self._offers.plan(tariff, opening, rosters, now)

    def _decide(self, load: Sequence[LoadHistory] | None, now: datetime) -> None:
        """A cap or a paid event that has come or changed bears on the slot, even if it is hours away."""
        mark = (*self.store.paid_events.mark(), *self.store.events.mark())
        decided = self.store.notes.decided_events
        try:
            self._decide_slot(load, now, has_news=decided.read() not in (None, mark))
        finally:
            if mark != decided.read():
                decided.save(mark)

    def _decide_slot(self, load: Sequence[LoadHistory] | None, now: datetime, *, has_news: bool) -> None:
        feeds, slot = self.feeds, self.agreements.slot_at(now)
        published = self.store.slots.decision_at(unix(now))
        if published and not has_news and self._still_holds(published, slot):
            is_first = self.store.slots.decision_before(unix(slot.start) - 1) is None
            too_late = now - slot.start > _RETRY_SHARE * slot.step and not is_first
            if published.mode == "optimised" or too_late:
                return
        exporters = feeds.sources.labels("exporter")
        if self.store.notes.paused_at.read() is not None:
            publish_orders(self.store, exporters, fallback_now(self.agreements, "", now), now)
            return
        try:
            if load is None:
                raise SourceError("the load cannot be read")
            snapshot = take_snapshot(feeds, self.agreements, self.accountant, load, now, self._until)
            pairs = list(zip((one.work for one in feeds.pools), snapshot.pools, strict=True))
            demands = [work.demand(pool) for work, pool in pairs]
            solved, next_start = solve(snapshot, demands, self._warm_start())
            parts = {pool.settings.name: work.orders(pool, solved) for work, pool in pairs}
            keys = Decision.keys_for({name: part for name, (part, _) in parts.items()})
            guides = {name: guide for name, (_, guide) in parts.items()}
            self._publish(solved, Orders(solved.decision.model_copy(update=keys), guides), next_start, now)
        except UpmrdError as error:
            publish_orders(self.store, exporters, fallback_now(self.agreements, str(error), now), now)
            raise

    def _warm_start(self) -> WarmStart | None:
        return WarmStart.from_text(text) if (text := self.store.notes.warm_start.read()) else None

    def _publish(self, solved: Solved, orders: Orders, next_start: WarmStart, now: datetime) -> None:
        """With the tenants' limits, the outlook and the peaks ahead, and all that a restart needs."""
        store, exporters, snapshot = self.store, self.feeds.sources.labels("exporter"), solved.snapshot
        limits = {
            name: feed.work.limits(pool, solved, part)
            for feed, pool, (name, part) in zip(
                self.feeds.pools, snapshot.pools, orders.decision.by_pool.items(), strict=True
            )
        }
        outlook = outlook_rows(solved)
        decision = orders.decision.with_limits({name: one.tenants for name, one in limits.items()})
        peaks = self._peak_watch.ahead(snapshot.state, snapshot.tariffs[0], outlook)
        with store.transaction():
            publish_orders(store, exporters, replace(orders, decision=decision), now, outlook, peaks)
            store.notes.drain.save(drain_of(solved))
            store.notes.warm_start.save(next_start.to_text())
            store.notes.blind_spots.save([problem for one in limits.values() for problem in one.blind_spots])
            for name, one in limits.items():
                store.pool(name).notes.limit_watch.save(one.watch)

    def _still_holds(self, decision: Decision, slot: Slots) -> bool:
        """Whether no pause or pool, and no cap or peak alert for its slot, has come or gone since."""
        if self.store.notes.paused_at.read() is not None or decision.paused:
            return obeys_pause(self.store, decision)
        # A cap or an alert for a later slot bears on the jobs that start now.
        guides = (self.store.pool(name).notes.hold_guide.read() for name in self.agreements.pools)
        if any(guide and guide.entries_mark != self.store.entries_mark() for guide in guides):
            return False
        if decision.by_pool.keys() != self.agreements.pools.keys():
            return False
        cap_kw = math.inf if decision.cap_kw is None else decision.cap_kw
        same_cap = cap_kw == float(self.agreements.cap_kw(slot)[0])
        return same_cap and decision.peak_alert == self.agreements.has_peak_alert(slot)

    def _warn(self, cycle: Slots, load: Sequence[LoadHistory] | None, now: datetime) -> None:
        """Worked out at start-up and once a cycle, and repeated so that the page keeps showing it."""
        feeds = self.feeds
        if load and self._warnings[0] != cycle:
            with suppress(UpmrdError):  # The tasks report a source that fails.
                tariff = feeds.tariffs.tariff(cycle, now, strict=False)
                pairs = zip(feeds.settings.pools, load, strict=True)
                requests = [pool.roster.total(one.filled) for pool, one in pairs]
                doubts = input_warnings(feeds, tariff, requests, now)
                self._warnings = cycle, [*doubts, *self._holding_warnings(now)]
        for warning in self._warnings[1]:
            feeds.sources.warn(warning)

    def _holding_warnings(self, now: datetime) -> Sequence[str]:
        return [one.sources.about + warning for one in self.feeds.pools for warning in one.work.warnings(now)]

    def _watch(self, now: datetime) -> None:
        """Apart from the decision, as the operator needs it most when there is only a fallback."""
        cycle = self.agreements.cycle_at(now)
        with suppress(UpmrdError):
            self.store.notes.unbooked_peak.save(unbooked_peak(self.feeds, self.accountant, cycle, now))
        with suppress(UpmrdError):
            watch_grid(self.feeds.tariffs, self.agreements, now)
            self.accountant.events.warn_of_unpaid(cycle, now)

    def _announce(self, cycle: Slots, now: datetime) -> None:
        notice = timedelta(days=self.feeds.settings.pricing.notice_days)
        if now < cycle.end - notice or self.store.cycles.card_at(unix(cycle.end)):
            return
        state = self.accountant.site_state()
        tariff = self.accountant.tariff(state, self.agreements.cycle_at(cycle.end), now)
        self._offers.announce(tariff, min(state.battery_kwh, self.feeds.battery.capacity_kwh), now)

    def _forget_old(self, now: datetime) -> None:
        # Counted from the books rather than the clock, so that a clock that leaps ahead deletes nothing.
        final_before, derived_until = self.store.checkpoints.bounds()
        if derived_until == self._forgot_at:
            return
        present = min(derived_until, unix(now))
        oldest = min(
            present - 86_400 * self.feeds.settings.daemon.retention_days,
            final_before,
            self.store.cycles.first_provisional_start(derived_until - RESTATED_FOR.total_seconds()),
            self.accountant.events.needed_from(instant_of(present)),
        )
        self.store.slots.forget_before(oldest)
        self.store.journal.forget_before(oldest)
        forget_jobs_before(self.store, oldest - _LONGEST_JOB_SECONDS)
        self.store.cycles.forget_inputs_before(oldest)
        self._forgot_at = derived_until


def _all_of(loads: Sequence[LoadHistory | None]) -> list[LoadHistory] | None:
    return list(filter(None, loads)) if all(loads) else None
