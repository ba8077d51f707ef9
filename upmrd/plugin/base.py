"""The kinds of plugin. A subclass's fields are its options in the configuration."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar, Literal

import pandas as pd

from upmrd.model.forecast import Forecast
from upmrd.model.jobs import HoldOrders, Job, PauseOrders
from upmrd.model.options import Options
from upmrd.model.signals import GridEvent, SignalBounds
from upmrd.model.slots import Slots
from upmrd.model.tariff import Charge

Unit = Literal[
    "requests", "requests_per_second", "machines", "kwh", "kw", "stored_kwh", "waiting", "g_per_kwh"
]
Aggregation = Literal["sum", "mean", "last"]
Warn = Callable[[str], None]
"""Such as `Context.warn`, for code that needs no more of a context."""


@dataclass
class Context:
    """What a plugin is told about one call, and where it leaves remarks.

    `now` stands in for the clock. `cache_dir` is the plugin's own folder, kept between runs and perhaps not
    created yet. `currency` is the ISO code in which prices are expected. A gap longer than
    `max_fill_minutes` must be left empty, as the books have to know what was really measured.
    """

    now: datetime
    cache_dir: Path
    currency: str = "USD"
    warnings: list[str] = field(default_factory=list)
    degraded: bool = False
    max_fill_minutes: float = math.inf
    files: list[str] = field(default_factory=list)
    """A line on how each file was read, which `upmrd check` and `upmrd bill` show."""
    state_dir: Path | None = None
    """The plugin's own folder in the daemon's state, for what cannot be fetched again."""

    def warn(self, message: str, *, degraded: bool = False) -> None:
        """Tell the operator something. `degraded` also reports the source as down, though it answered."""
        self.warnings.append(message)
        self.degraded |= degraded


@dataclass(frozen=True)
class LoadRequest:
    """The series wanted from a workload source. No `columns` means the source's only series."""

    columns: tuple[str, ...]
    slots: Slots
    unit: Unit = "requests"
    configured_unit: str = ""
    """As the configuration has it, such as "mwh". upmrd does the scaling; this is only for checking."""
    flow: Literal["drawn", "generated"] | None = None
    """For a meter: the power drawn less any that is exported, or the power generated. It may be negative."""

    @property
    def aggregation(self) -> Aggregation:
        """How finer samples make a slot's value: amounts add, rates average, a level is read at the end."""
        if self.unit in ("requests", "kwh"):
            return "sum"
        return "last" if self.unit in ("stored_kwh", "waiting") else "mean"


@dataclass(frozen=True)
class Event:
    """A new plan, a slot's decision or an entry on a tenant's statement, for exporters.

    `key` is the same on every attempt to deliver it. `sequence` grows from event to event. `data` is the
    JSON document of `/api/v1/plan` or `/api/v1/decision`; `rows` is the schedule or decision as flat rows.
    A statement, sent only where `event_kinds` asks, has the entry and its FOCUS rows.
    """

    kind: Literal["plan", "decision", "statement"]
    key: str
    sequence: int
    created_at: datetime
    data: Mapping[str, Any]
    rows: Sequence[Mapping[str, Any]]


class Plugin(Options):
    """`name` is what the configuration calls it. The docstring's first line appears in `upmrd plugins`."""

    name: ClassVar[str]


class TariffSource(Plugin):
    """One `[[tariff]]` part."""

    @abstractmethod
    def charges(self, slots: Slots, context: Context) -> Sequence[Charge]:
        """The charges for one whole billing cycle, past, present or future."""


class SignalSource(Plugin):
    """One `[[signals]]` entry. A `TariffSource` that is one too gives its own contract's paid events."""

    @abstractmethod
    def events(self, bounds: SignalBounds, context: Context) -> Sequence[GridEvent]:
        """All that stand. One that is left out is cancelled, or cut short if it has begun.

        upmrd refuses any that is out of `bounds`, so a source should not let that one override others.
        """

    def answer(self, declined: Collection[str], context: Context) -> None:
        """Called once the last `events` are stored, with the ids of those that will not be followed."""

    def has_events(self) -> bool:
        """Whether it is configured to. It does no I/O."""
        return True


class WorkloadSource(Plugin):
    """The `[workload]` table, or one of the `[measured]` ones."""

    generated: ClassVar[bool] = False
    """Set by sources that invent their data, so that every result says so."""

    @abstractmethod
    def load(self, request: LoadRequest, context: Context) -> pd.DataFrame:
        """A row for each of `request.slots.utc` and a column for each series, NaN where there is no data."""


class JobLog(Plugin):
    """The `[workload]` table, for a history of jobs."""

    @abstractmethod
    def jobs(self, context: Context) -> Sequence[Job]:
        """Every job that ran, with its `run_seconds`. Return the same object while nothing changes."""


class Scheduler(Plugin):
    """The `[workload]` table, for a scheduler whose jobs upmrd holds. Calls come from several processes."""

    @abstractmethod
    def queue(self, context: Context) -> Sequence[Job]:
        """The waiting and running jobs of every account."""

    @abstractmethod
    def history(self, since: datetime, context: Context) -> Sequence[Job]:
        """At least the jobs that have run at any time since then, ended or not."""

    @abstractmethod
    def hold(self, orders: HoldOrders, context: Context) -> None:
        """Carry out orders that name jobs from the last `queue`. Some may have started or gone since."""

    def watch(self, context: Context) -> None:
        """Called before each round, only in the process that dispatches, and in shadow mode too.

        A scheduler that forgets its jobs can start a thread here, to record them in `context.state_dir`.
        """

    def history_begins(self, context: Context) -> datetime | None:
        """From when `history` is whole, if it was not always. Nobody is charged for an earlier slot."""
        return None

    def problems(self, context: Context) -> Sequence[str]:
        """What is wrong with the scheduler's set-up, each with its fix. It must change nothing."""
        return ()

    def claims(self) -> Collection[str]:
        """What this source takes for itself, in words such as "the Slurm licence 'upmrd'". It does no I/O.

        No two pools may share one. They clash if a claim that either lists is `in` the other's, so a source
        that takes every partition can contain more than it can list.
        """
        return ()


class PausingScheduler(Scheduler):
    """A scheduler that can also pause running jobs. Its `queue` says which are `pausable` and `paused`."""

    @abstractmethod
    def pause(self, orders: PauseOrders, context: Context) -> None:
        """Called after `queue` while any job is or should be paused. Leave alone what others suspended."""

    def can_pause(self) -> bool:
        """Whether it is configured to. It does no I/O."""
        return True


class Forecaster(Plugin):
    """A replacement for the seasonal forecast, chosen by `workload.forecast`."""

    @abstractmethod
    def forecast(self, history: pd.DataFrame, slots: Slots, context: Context) -> Forecast:
        """Requests in `slots` for each column of `history`, which ends before them and may hold NaN."""


class Exporter(Plugin):
    """One `[[exporters]]` entry."""

    @abstractmethod
    def export(self, event: Event, context: Context) -> None:
        """Deliver one event, or raise to have it retried. An event may come more than once."""
