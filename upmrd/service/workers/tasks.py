"""What a child process can be asked to do, and the values that pass between it and the daemon."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING

from upmrd.config.faults import ConfigFaults
from upmrd.config.file import ConfigFile
from upmrd.config.settings import DaemonSettings, Settings
from upmrd.config.validate import check_settings
from upmrd.model.errors import InputError, UpmrdError
from upmrd.plugin.base import Event
from upmrd.plugin_host.configure import Announce, connect
from upmrd.plugin_host.sources import SourceHealth
from upmrd.records.entries import CapPreview
from upmrd.records.jobs import Reach
from upmrd.store.entries import PowerCap
from upmrd.store.store import Store
from upmrd.tariffs.signals import receive, signal_sources
from upmrd.work.jobs.dispatcher import Dispatcher, Gate
from upmrd.work.jobs.shadow import ShadowScheduler

if TYPE_CHECKING:
    from upmrd.engine.steps import Engine

RESTART_KEYS = ("listen", "state_dir")


@dataclass(frozen=True, eq=False, repr=False)
class AcceptedConfig:
    """A configuration that was accepted. Every child gets this one, whatever the file holds by then."""

    file: ConfigFile
    settings: Settings
    exporters: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    awaiting_restart: tuple[str, ...] = ()
    scheduled_pools: tuple[str, ...] = ()
    """Those whose workload is a scheduler."""
    signals: Mapping[str, float] = field(default_factory=dict)
    """How often each source of events is asked, in seconds."""

    @property
    def limits(self) -> dict[str, float]:
        """For `WorkerProcess.call`."""
        return {
            "plugin_seconds": self.settings.plugins.timeout_seconds,
            "solve_seconds": self.settings.solver.timeout_seconds,
        }


@dataclass(frozen=True)
class Outcome:
    """`must_restart` means that a plugin was left running, so the process should be replaced."""

    failures: dict[str, UpmrdError]
    sources: dict[str, SourceHealth]
    warnings: tuple[str, ...] = ()
    must_restart: bool = False
    reach: Reach | None = None


class Tasks:
    """`configure` or `adopt` comes first, once."""

    def __init__(self, announce: Announce) -> None:
        self._announce = announce
        self._dispatcher: Dispatcher | None = None

    def configure(self, file: ConfigFile, running: DaemonSettings | None, simulated: bool) -> AcceptedConfig:
        """Check everything, plugins included. The keys that need a restart keep their `running` values."""
        faults = ConfigFaults(file.path)
        settings, waiting = check_settings(file, faults), {}
        if settings and running:
            if settings.daemon.shadow != running.shadow:
                faults.add("daemon.shadow", "changing it takes a restart")
            kept = {key: getattr(running, key) for key in RESTART_KEYS}
            waiting = {key: value for key, value in kept.items() if value != getattr(settings.daemon, key)}
            settings = settings.model_copy(update={"daemon": settings.daemon.model_copy(update=waiting)})
        self._connect(file, settings, faults, simulated)
        sources = self._setup.sources
        return AcceptedConfig(
            file,
            self._setup.settings,
            tuple(sources.labels("exporter")),
            tuple(sources.take_warnings()),
            tuple(f"daemon.{key}" for key in waiting),
            tuple(name for name in self._setup.settings.fleets if sources.of_pool(name).has_scheduler),
            {label: one.poll_seconds for label, one in signal_sources(self._setup.settings, sources).items()},
        )

    def adopt(self, configuration: AcceptedConfig, simulated: bool) -> None:
        file = configuration.file
        self._connect(file, configuration.settings, ConfigFaults(file.path), simulated)

    def try_sources(self, now: datetime) -> None:
        """Raise if the data is bad. A source that is merely unreachable may come back."""
        from upmrd.sources.check import check_sources
        from upmrd.sources.feeds import Feeds

        feeds = Feeds(self._setup, simulated_clock=self._simulated, absent_ok=True)
        failures = check_sources(feeds, feeds.calendar.cycle_at(now), now, from_start=False)[1]
        if bad := [str(failure) for failure in failures if isinstance(failure, InputError)]:
            raise InputError("\n".join(bad))

    def advance(self, now: datetime) -> Outcome:
        try:
            return self._outcome(self._engine.advance(now))
        except InputError as error:  # Outside its tasks, the engine only looks up the cycle and writes.
            return self._outcome({"clock": error})
        except UpmrdError as error:
            return self._outcome({"store": error})

    def preview(self, cap: PowerCap, now: datetime) -> CapPreview:
        from upmrd.simulation.preview import preview_cap

        return preview_cap(self._engine, cap, now)

    def export(self, label: str, event: Event, now: datetime) -> Outcome:
        try:
            self._setup.sources.export(label, event, now)
        except UpmrdError as error:
            return self._outcome({"export": error})
        return self._outcome({})

    def receive(self, label: str, now: datetime) -> Outcome:
        try:
            receive(self._store, self._setup.settings, self._setup.sources, label, now)
        except UpmrdError as error:
            return self._outcome({"receive": error})
        return self._outcome({})

    def dispatch(self, pool: str, now: datetime) -> Outcome:
        """A process only ever dispatches one pool."""
        settings = self._setup.settings
        try:
            (real := self._setup.sources.of_pool(pool)).watch_jobs(now)
            if self._dispatcher is None:
                self._scheduler: Gate = (
                    ShadowScheduler(real, self._store.pool(pool)) if settings.daemon.shadow else real
                )
                self._dispatcher = Dispatcher(self._store, settings.control, now.timestamp(), pool)
            self._dispatcher.round(self._scheduler, now)
            return replace(self._outcome({}), reach=self._dispatcher.reach(now))
        except UpmrdError as error:
            return self._outcome({"dispatch": error})

    def _connect(
        self, file: ConfigFile, settings: Settings | None, faults: ConfigFaults, simulated: bool
    ) -> None:
        cache_dir = settings.daemon.state_dir / "cache" if settings else None
        self._setup = connect(file, settings, faults, cache_dir, self._announce)
        self._simulated = simulated
        # An unused plugin that hangs on import would do the same in a new process.
        self._setup.sources.guard.left_running = False

    @cached_property
    def _store(self) -> Store:
        return Store(self._setup.settings.daemon.state_dir)

    @cached_property
    def _engine(self) -> "Engine":
        from upmrd.engine.steps import Engine
        from upmrd.sources.feeds import Feeds

        feeds = Feeds(self._setup, self._store, simulated_clock=self._simulated)
        # A long catching-up is progress, not an overrun, so each booked slot restarts the time limit.
        return Engine(feeds, lambda slot: self._announce(None))

    def _outcome(self, failures: dict[str, UpmrdError]) -> Outcome:
        sources = self._setup.sources
        return Outcome(
            failures, dict(sources.health), tuple(sources.take_warnings()), sources.guard.left_running
        )
