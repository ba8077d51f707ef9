"""Bringing everything up to date. The daemon and the backtest both do nothing else."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import Literal, TypeVar

from upmrd.books.accountant import Accountant, OnBooked
from upmrd.control.fallback import fallback_now, publish_decision
from upmrd.engine.controller import decide_slot
from upmrd.engine.publisher import BacktestOutlet, DaemonOutlet, Outlet
from upmrd.model.errors import InputError, SourceError, UpmrdError
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of, unix
from upmrd.offers.cards import Offers
from upmrd.records.decision import Decision
from upmrd.sources.feeds import Feeds
from upmrd.sources.history import LoadHistory, read_history, remembered_history
from upmrd.sources.warnings import question_holding, question_inputs
from upmrd.state.agreements import Agreements
from upmrd.state.site_state import SiteState
from upmrd.store.store import Store
from upmrd.tariffs.coincident.restating import RESTATED_FOR
from upmrd.tariffs.peak_history import misnamed_peak, with_peak_so_far

Task = Literal["clock", "load", "books", "plan", "decision", "next card"]
Result = TypeVar("Result")

# A fallback can be replaced this far into its slot. After that the slot has mostly been run on it.
_RETRY_SHARE = 0.25
_LONGEST_JOB_SECONDS = 365 * 86_400


class Engine:
    """All its memory is in the store, so a new one carries on exactly where the last one stopped."""

    def __init__(self, feeds: Feeds, store: Store, on_booked: OnBooked = lambda slot: None) -> None:
        self.feeds, self.store = feeds, store
        self.agreements = Agreements(feeds.settings, feeds.roster, store)
        self.accountant = Accountant(feeds, store, self.agreements, on_booked)
        self._offers = Offers(feeds, self.agreements)
        self._failures: dict[str, UpmrdError] = {}
        self._questions: tuple[Slots | None, list[str]] = None, []
        self._forgot_at = 0
        self._outlet: Outlet = BacktestOutlet(store) if feeds.replay else DaemonOutlet(feeds, self.agreements)
        feeds.load.measured_only = not feeds.replay
        feeds.load.absent_ok = self.has_begun
        feeds.tariffs.alerts_after = store.alerts.ending_after
        if feeds.jobs:
            feeds.jobs.holds_since, feeds.jobs.suspensions_since = store.holds.since, store.suspensions.since
        if not feeds.is_simulated:
            feeds.other_load.operation = lambda slots: store.slots.operation(
                slots, store.journal.booked_until() or unix(slots.end)
            )

    def advance(self, now: datetime, last_cycle_end: datetime | None = None) -> dict[str, UpmrdError]:
        """Book the past, plan the cycle, decide the slot and announce the next card, wherever that is due.

        Safe to call at any time and any number of times. One task's failure does not stop the others, and
        each is returned by its task. Nothing is stored until there has been a first plan.
        """
        self._failures = {}
        self.feeds.refresh()
        cycle = self.agreements.cycle_at(now)
        if not self.has_begun and not self._try("plan", lambda: self._begin(cycle, now)):
            return self._failures
        if not self._try("clock", lambda: self._check_clock(now)):
            return self._failures
        self.store.cycles.redate_cards(now.timestamp())
        self.store.declarations.add(*self.agreements.configured_declarations(now))
        self.accountant.note_settings(now)
        recent = self._try("load", lambda: read_history(self.feeds, cycle, now))
        self._try("books", lambda: self.accountant.catch_up(recent, now))
        if last_cycle_end is None or now < last_cycle_end:
            self._run_cycle(cycle, recent or remembered_history(self.feeds, cycle, now), now, last_cycle_end)
            self._question(cycle, recent, now)
            self._outlet.watch_grid(now)
            if last_cycle_end is None or cycle.end < last_cycle_end:
                self._try("next card", lambda: self._announce(cycle, now))
        self._forget_old(now)
        return self._failures

    @property
    def has_begun(self) -> bool:
        return self.store.journal.booked_until() is not None

    def present(self, recent: LoadHistory | None, now: datetime) -> SiteState:
        """The site's state as of the current slot. Raises SourceError if the load is too stale to tell."""
        state, stale = self._stored_state(), timedelta(minutes=self.feeds.settings.control.stale_minutes)
        if recent is None:
            raise SourceError("the load cannot be read")
        fresh_until = recent.fresh_until or (recent.slots.end if self.feeds.load_is_given else None)
        if fresh_until is None or recent.slots.end - fresh_until > stale:
            since = (
                f"since {recent.slots.label(recent.slots.index(fresh_until))}" if fresh_until else "at all"
            )
            problem = f"the load is stale: there is no data {since} (control.stale_minutes)"
            label = self.feeds.sources.labels("workload")[0]
            if self.feeds.sources.health[label].up:
                self.feeds.sources.mark_down(label, problem)
            raise SourceError(problem)
        return self.accountant.projected(state, recent, now)

    def _stored_state(self) -> SiteState:
        state = self.accountant.site_state()
        assert state is not None
        return state

    def _try(self, task: Task, work: Callable[[], Result]) -> Result | None:
        try:
            return work()
        except UpmrdError as error:
            self._failures[task] = error
            return None

    def _begin(self, cycle: Slots, now: datetime) -> bool:
        feeds, first_slot = self.feeds, cycle.index(now)
        opening, slot_start = feeds.configured_opening, cycle.at(first_slot)
        peak_so_far_kw = feeds.settings.control.peak_so_far_kw if first_slot else 0.0
        tariff = with_peak_so_far(feeds.tariffs.tariff(cycle, now), [peak_so_far_kw])
        if problem := misnamed_peak(tariff, peak_so_far_kw):
            raise InputError(problem)
        configured = self.agreements.configured_declarations(slot_start)
        if not self.store.cycles.has_plan_at(unix(now)):
            self._offers.plan(tariff, opening, self.agreements.roster_at(now, configured), now)
        state = SiteState(unix(slot_start), opening.machines, opening.battery_kwh)
        state.open_account(cycle.count, first_slot)
        with self.store.transaction():
            self.store.declarations.add(*configured)
            self.accountant.begin(state)
        feeds.load.absent_ok = True
        return True

    def _check_clock(self, now: datetime) -> bool:
        booked_until = instant_of(self.store.journal.booked_until() or 0)
        if now < booked_until:
            raise UpmrdError(
                f"the clock has gone back; the books run to {booked_until.isoformat()} and wait for it"
            )
        return True

    def _run_cycle(
        self, cycle: Slots, recent: LoadHistory | None, now: datetime, last_end: datetime | None
    ) -> None:
        """The decision is the more urgent, but needs the card, which may have to come with the plan."""
        tasks: list[tuple[Task, Callable[[], None]]] = [
            ("decision", lambda: self._decide(recent, now, last_end))
        ]
        if not self.store.cycles.has_plan_at(unix(now)):
            place = 1 if self.store.cycles.card_at(unix(now)) else 0
            tasks.insert(place, ("plan", lambda: self._plan(cycle, now)))
        for task, work in tasks:
            self._try(task, work)

    def _plan(self, cycle: Slots, now: datetime) -> None:
        state = self._stored_state()
        opening = state.opening(self.feeds.settings.site, self.feeds.battery, cycle)
        if state.booked_until != unix(cycle.start):
            opening = replace(opening, due_requests=())
        tariff = self.accountant.tariff(state, cycle, now)
        self._offers.plan(tariff, opening, self.agreements.roster_at(now), now)

    def _decide(self, recent: LoadHistory | None, now: datetime, last_end: datetime | None) -> None:
        feeds, slot = self.feeds, self.agreements.slot_at(now)
        published = self.store.slots.decision_at(unix(now))
        if published and self._still_holds(published, slot):
            is_first = self.store.slots.decision_before(unix(slot.start) - 1) is None
            too_late = now - slot.start > _RETRY_SHARE * slot.step and not is_first
            if published.mode == "optimised" or too_late:
                return
        exporters = feeds.sources.labels("exporter")
        if self.store.notes.paused_at() is not None:
            publish_decision(self.store, exporters, fallback_now(self.agreements, "", now), now)
            return
        try:
            state = self.present(recent, now)
            assert recent is not None
            tariff_of, start = partial(self.accountant.tariff, state, now=now), self._outlet.warm_start()
            decided = decide_slot(feeds, self.agreements, state, recent, tariff_of, now, start, last_end)
            self._outlet.take(decided, state, recent, now)
        except UpmrdError as error:
            fallback = fallback_now(self.agreements, str(error), now)
            publish_decision(self.store, exporters, fallback, now)
            raise

    def _still_holds(self, decision: Decision, slot: Slots) -> bool:
        """Whether no pause, and no cap or peak alert for the slot, has come or gone since it was made."""
        if (paused := self.store.notes.paused_at() is not None) or decision.paused:
            return paused == decision.paused
        # A cap or an alert for a later slot bears on the jobs that start now.
        if (guide := self.store.notes.hold_guide()) and guide.entries_mark != self.store.entries_mark():
            return False
        cap_kw = math.inf if decision.cap_kw is None else decision.cap_kw
        same_cap = cap_kw == float(self.agreements.cap_kw(slot)[0])
        return same_cap and decision.peak_alert == self.agreements.has_peak_alert(slot)

    def _question(self, cycle: Slots, recent: LoadHistory | None, now: datetime) -> None:
        """Worked out at start-up and once a cycle, and repeated so that the page keeps showing it."""
        feeds = self.feeds
        if recent and self._questions[0] != cycle:
            with suppress(UpmrdError):  # The tasks report a source that fails.
                tariff = feeds.tariffs.tariff(cycle, now, strict=False)
                questions = question_inputs(feeds, tariff, feeds.roster.total(recent.filled), now)
                self._questions = cycle, questions + question_holding(feeds, now)
        for question in self._questions[1]:
            feeds.sources.warn(question)

    def _announce(self, cycle: Slots, now: datetime) -> None:
        notice = timedelta(days=self.feeds.settings.pricing.notice_days)
        if now < cycle.end - notice or self.store.cycles.card_at(unix(cycle.end)):
            return
        state = self._stored_state()
        tariff = self.accountant.tariff(state, self.agreements.cycle_at(cycle.end), now)
        self._offers.announce(tariff, min(state.battery_kwh, self.feeds.battery.capacity_kwh), now)

    def _forget_old(self, now: datetime) -> None:
        # Counted from the books rather than the clock, so that a clock that leaps ahead deletes nothing.
        final_before, derived_until = self.store.checkpoints.bounds()
        if derived_until == self._forgot_at:
            return
        retention_seconds = 86_400 * self.feeds.settings.daemon.retention_days
        oldest: float = min(min(derived_until, unix(now)) - retention_seconds, final_before)
        oldest = min(
            oldest, self.store.cycles.first_provisional_start(derived_until - RESTATED_FOR.total_seconds())
        )
        self.store.slots.forget_before(oldest)
        self.store.journal.forget_before(oldest)
        self.store.holds.forget_before(oldest - _LONGEST_JOB_SECONDS)
        self.store.suspensions.forget_before(oldest - _LONGEST_JOB_SECONDS)
        self.store.cycles.forget_inputs_before(oldest)
        self._forgot_at = derived_until
