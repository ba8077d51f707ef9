"""Making sure that every slot has a decision, whatever has become of the worker or the store."""

import threading
from contextlib import suppress
from datetime import datetime

from upmrd.engine.fallback import fallback_now, publish_orders
from upmrd.model.times import unix
from upmrd.records.decision import Decision
from upmrd.records.fallback import run_everything
from upmrd.service.logs import log
from upmrd.service.runtime import Runtime
from upmrd.store.database import StoreError


class FallbackPublisher:
    """Does nothing before the first plan, as until then upmrd is not in charge."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._lock = threading.Lock()
        self._begun = False
        self._machines = {name: one.initial_machines for name, one in runtime.settings.fleets.items()}
        self._behind: Decision | None = None

    @property
    def begun(self) -> bool:
        if not self._begun:
            with suppress(StoreError):
                self._begun = self._runtime.store().journal.booked_until() is not None
        return self._begun

    def ensure(self, now: datetime, reason: str, *, worker_lost: bool = False) -> None:
        """Publish a fallback if the slot has no decision, or a lost worker left one that misses a new cap."""
        runtime = self._runtime
        if not self.begun:
            return
        with self._lock:
            try:
                if "clock" in runtime.health.failing:
                    self._override_the_past(now, runtime.health.failing["clock"])
                else:
                    self._publish(now, reason, worker_lost)
            except StoreError as error:
                self._remember(now, str(error))

    def _publish(self, now: datetime, reason: str, worker_lost: bool) -> None:
        runtime, store = self._runtime, self._runtime.store()
        if self._lacks_decision(now, worker_lost):
            # Served from memory first, because the write may have to wait for a stuck worker's lock.
            self._remember(now, reason)
            with store.transaction():
                if self._lacks_decision(now, worker_lost):
                    orders = fallback_now(runtime.agreements(), reason, now)
                    publish_orders(store, runtime.configuration.exporters, orders, now)
        elif self._behind and (stored := store.slots.decision_at(unix(now))):
            self._export(store.with_limits(stored), now)
        self._behind = runtime.unstored_decision = None

    def _override_the_past(self, now: datetime, reason: str) -> None:
        """A booked slot keeps its stored decision, but the site must not act on that again."""
        self._remember(now, reason)
        if (decision := self._runtime.unstored_decision) and decision != self._behind:
            self._export(decision, now)
            self._behind = decision

    def _lacks_decision(self, now: datetime, check_cap: bool) -> bool:
        stored = self._runtime.store().slots.decision_at(unix(now))
        if stored is None:
            return True
        self._machines = {name: one.machines for name, one in stored.by_pool.items()}
        return (
            check_cap and stored.cap_kw != fallback_now(self._runtime.agreements(), "", now).decision.cap_kw
        )

    def _remember(self, now: datetime, reason: str) -> None:
        runtime, settings = self._runtime, self._runtime.settings
        try:
            decision = fallback_now(runtime.agreements(), reason, now).decision
        except StoreError:
            slot = runtime.slot_at(now)
            decision = run_everything(settings.fleets, settings.site, slot, reason, self._machines)
        if not runtime.unstored_decision or runtime.unstored_decision.start != decision.start:
            log.warning("falling back for the slot from %s: %s", decision.start, reason)
        runtime.unstored_decision = decision

    def _export(self, decision: Decision, now: datetime) -> None:
        runtime = self._runtime
        runtime.store().outbox.add_decision(runtime.configuration.exporters, decision, now.timestamp())
