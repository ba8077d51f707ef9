"""All that routes, metrics and commands see of the daemon. It loads no plugin and solves nothing itself."""

import math
import os
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from upmrd.config.faults import ConfigFaults
from upmrd.config.file import read_config_file
from upmrd.config.settings import Settings
from upmrd.config.validate import check_settings
from upmrd.engine.fallback import fallback_now, obeys_pause
from upmrd.model.slots import Slots
from upmrd.model.times import local_time
from upmrd.offers.declarations import Declarations
from upmrd.records.decision import Decision, Pause
from upmrd.records.demand_response import RefusedEvent
from upmrd.records.entries import CapPreview
from upmrd.records.jobs import Reach
from upmrd.records.limit_watch import LimitWatch
from upmrd.service.clock import Clock
from upmrd.service.health import DaemonHealth, Deliveries
from upmrd.service.shadow import ShadowAgreements, real_decision
from upmrd.service.workers.process import WorkerProcess
from upmrd.service.workers.tasks import AcceptedConfig
from upmrd.state.agreements import Agreements
from upmrd.store.database import StoreError
from upmrd.store.entries import PowerCap
from upmrd.store.store import Store
from upmrd.tariffs.caps import CapEvents
from upmrd.tariffs.coincident.alerts import PeakAlerts
from upmrd.tariffs.demand_response.entries import PaidEvents

BRIDGE_SECONDS = 60


class Runtime:
    """Safe to use from any thread. On its own it has no timers or worker, and `wake` does nothing."""

    def __init__(self, configuration: AcceptedConfig, clock: Clock) -> None:
        self.clock = clock
        self.health = DaemonHealth()
        self.wake: Callable[[], None] = lambda: None
        """Run an update soon."""
        self.unstored_decision: Decision | None = None
        """A fallback that could not be written."""
        self._lock = threading.RLock()
        self._stores: dict[threading.Thread, Store] = {}
        self._previewer: WorkerProcess | None = None
        self.adopt(configuration)

    @classmethod
    def from_file(cls, config: Path, clock_file: Path | None = None) -> "Runtime":
        """Without a daemon. Plugins' own options are not checked."""
        file, faults = read_config_file(config, os.environ), ConfigFaults(config)
        settings = faults.require(check_settings(file, faults))
        return cls(AcceptedConfig(file, settings), Clock(clock_file))

    @property
    def settings(self) -> Settings:
        return self.configuration.settings

    @property
    def timezone(self) -> str:
        return self.settings.cycle.timezone

    def now(self) -> datetime:
        return self.clock.now()

    def store(self) -> Store:
        """The calling thread's own. Do not close it."""
        thread = threading.current_thread()
        if thread not in self._stores:
            store = Store(self.settings.daemon.state_dir)
            with self._lock:
                for ended in [one for one in self._stores if not one.is_alive()]:
                    self._stores.pop(ended).close()
                self._stores[thread] = store
        return self._stores[thread]

    def agreements(self) -> Agreements:
        settings = self.settings
        return (ShadowAgreements if settings.daemon.shadow else Agreements)(settings, self.store())

    def declarations(self) -> Declarations:
        return Declarations(self.agreements(), self.now())

    def events(self) -> CapEvents:
        return CapEvents(self.agreements(), self.now())

    def paid_events(self) -> PaidEvents:
        return PaidEvents(self.agreements(), self.now())

    def refused_events(self) -> list[RefusedEvent]:
        notes = self.store().notes
        return [one for label in self.configuration.signals for one in notes.refused_events(label).read()]

    def peak_alerts(self) -> PeakAlerts:
        return PeakAlerts(self.store(), self.timezone, self.now())

    def waits_are_measured(self) -> bool:
        """A command loads no plugin, so it knows of a batch scheduler only from the rate card."""
        card = self.store().cycles.card_at(self.now().timestamp())
        return all(
            pool.measured.served
            or pool.measured.backlog
            or pool.name in self.configuration.scheduled_pools
            or (card and card.record.has_jobs(pool.name))
            for pool in self.settings.pools
        )

    def held_job_count(self) -> int | None:
        """None without a scheduler."""
        pools = self.configuration.scheduled_pools
        return sum(self.store().pool(name).holds.count() for name in pools) if pools else None

    def paused_job_count(self) -> int | None:
        pools = self.configuration.scheduled_pools
        return sum(len(self.store().pool(name).pauses.since(math.inf)) for name in pools) if pools else None

    def reach(self) -> Reach | None:
        """None without a scheduler."""
        found = self.health.reach.values()
        return Reach.of_all(one for one in found if one) if self.configuration.scheduled_pools else None

    def slot_at(self, instant: datetime) -> Slots:
        """By the configured calendar alone, if the store cannot be read."""
        try:
            return self.agreements().slot_at(instant)
        except StoreError:
            return self.settings.cycle.cycle_at(instant).slot_at(instant)

    def decision(self, now: datetime, *, bridge: bool = False, limits: bool = False) -> Decision | None:
        """The slot's decision, from memory if it could not be stored.

        A slot has none for its first moments. With `bridge` the last one covers those, as a gauge needs.
        The tenants' `limits` are read only on request, as there can be thousands.
        """
        decision, settings = self._decided(now, bridge), self.settings
        if decision is None or settings.daemon.shadow:
            return decision and real_decision(decision, settings)
        with suppress(StoreError):
            is_paused = self.store().notes.paused_at.read() is not None
            if is_paused and not obeys_pause(self.store(), decision):  # The worker may be busy.
                return fallback_now(self.agreements(), "", now).decision
            if limits and decision is not self.unstored_decision:
                return self.store().with_limits(decision)
        return decision

    def pause(self, paused: bool | None = None, *, gently: bool = False) -> Pause:
        """Let everything run, or stop doing so, or with None only tell."""
        store, now = self.store(), self.now().timestamp()
        notes = store.notes
        if paused is not None:
            self.agreements().require_open("pause, as it holds nothing")
            with store.transaction():
                notes.pause_is_gentle.save(paused and gently and not notes.runs_everything())
                notes.paused_at.save((notes.paused_at.read() or now) if paused else None)
                notes.entries.save(notes.entries.read() + 1)
                for pool in () if paused else self.settings.pools:
                    store.pool(pool.name).notes.limit_watch.save(LimitWatch())
            self.wake()
        since, drain = notes.paused_at.read(), notes.drain.read()
        recent = drain if drain and 0 <= now - drain.start < 2 * drain.slot_seconds else None
        drains = drain and drain.end > now and not notes.runs_everything()
        return Pause(
            paused=since is not None,
            since=None if since is None else local_time(since, self.timezone),
            gently=notes.pause_is_gentle.read(),
            cost_at_once=recent.cost_at_once if recent else None,
            cost_gently=recent.cost_gently if recent else None,
            drained_by=local_time(drain.end, self.timezone) if drain and drains else None,
            currency=self.settings.cycle.currency,
        )

    def _decided(self, now: datetime, bridge: bool) -> Decision | None:
        unstored = self.unstored_decision
        if unstored and _holds(unstored, now, 0) and "clock" in self.health.failing:
            return unstored  # The clock has gone back, and the stored one has been used already.
        with suppress(StoreError):
            if stored := self.store().slots.decision_at(now.timestamp()):
                return stored
        if unstored and _holds(unstored, now, 0):
            return unstored
        if not bridge:
            return None
        last = self.store().slots.decision_before(now.timestamp())
        return next((one for one in (unstored, last) if one and _holds(one, now, BRIDGE_SECONDS)), None)

    def preview_cap(self, cap: PowerCap) -> CapPreview:
        """Try the cap in a child process. Callers must take turns. Blocks; raises UpmrdError."""
        with closing(WorkerProcess(solves=True)) as child:
            self._previewer, configuration = child, self.configuration
            child.call("adopt", configuration, self.clock.file is not None, **configuration.limits)
            preview: CapPreview = child.call("preview", cap, self.now(), **configuration.limits)
            return preview

    def adopt(self, configuration: AcceptedConfig) -> None:
        self.configuration = configuration
        self.note(
            lambda health: replace(
                health,
                sources={},
                exporters={one: health.exporters.get(one, Deliveries()) for one in configuration.exporters},
                dispatches={},
                reach={},
                signals={},
                signal_warnings={},
                reload_error="",
                awaiting_restart=configuration.awaiting_restart,
            )
        )

    def note(self, change: Callable[[DaemonHealth], DaemonHealth]) -> None:
        """Replace `health`, without losing what another thread notes meanwhile."""
        with self._lock:
            self.health = change(self.health)

    def end_preview(self) -> None:
        if self._previewer:
            self._previewer.kill()

    def close(self) -> None:
        """Once no other thread is using it."""
        with self._lock:
            while self._stores:
                self._stores.popitem()[1].close()


def _holds(decision: Decision, now: datetime, extra_seconds: float) -> bool:
    start, end = decision.bounds
    return start <= now.timestamp() < end + extra_seconds
