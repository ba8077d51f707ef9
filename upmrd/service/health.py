"""How the daemon is doing. It lives in memory, so its counters start again with the process."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from upmrd.plugin_host.sources import SourceHealth
from upmrd.records.jobs import Reach

TASKS = {
    "clock": "trust the clock",
    "events": "read the tariff's events",
    "load": "read the load",
    "books": "keep the books",
    "plan": "plan this cycle",
    "decision": "decide this slot",
    "next card": "publish the next rate card",
    "store": "write to its state",
    "worker": "finish an update",
}
"""The engine's tasks; `store`, for a write outside them; and `worker`, for a crash or a hard timeout."""


@dataclass(frozen=True)
class Deliveries:
    """One exporter's attempts."""

    delivered: int = 0
    failed: int = 0


@dataclass(frozen=True)
class DaemonHealth:
    """A snapshot: it is replaced, never changed.

    `sources` has each plugin that has been called, exporters included. `failing` has the message of each
    task that failed in the last update, and `failures` counts them. `succeeded_at` is when an update last
    ran without a failure, in Unix seconds; `update_seconds` is how long the last one took.
    """

    sources: Mapping[str, SourceHealth] = field(default_factory=dict)
    failing: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    failures: Mapping[str, int] = field(default_factory=lambda: dict.fromkeys(TASKS, 0))
    exporters: Mapping[str, Deliveries] = field(default_factory=dict)
    succeeded_at: float | None = None
    update_seconds: float | None = None
    dispatches: Mapping[str, SourceHealth] = field(default_factory=dict)
    """How each pool's last round went."""
    reach: Mapping[str, Reach | None] = field(default_factory=dict)
    """What each could pause in that round. None if it failed."""
    signals: Mapping[str, SourceHealth] = field(default_factory=dict)
    """How the last poll of each source of events went."""
    signal_warnings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    reload_error: str = ""
    awaiting_restart: tuple[str, ...] = ()

    @property
    def all_sources(self) -> dict[str, SourceHealth]:
        """A tariff part is asked for its charges and its events, and is up only if both work."""
        down = {label for label, one in self.sources.items() if not one.up}
        return {**self.sources, **{label: one for label, one in self.signals.items() if label not in down}}

    @property
    def dispatch_error(self) -> str:
        return "; ".join(one.error for one in self.dispatches.values() if one.error)
