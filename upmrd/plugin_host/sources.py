"""Calling the configured plugins, checking their answers and keeping track of their health."""

import hashlib
import json
import re
import time
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pydantic import SecretStr

from upmrd.model.arrays import Floats
from upmrd.model.errors import MissingSeriesError, UpmrdError
from upmrd.model.forecast import Forecast
from upmrd.model.jobs import HoldOrders, Job, PauseOrders
from upmrd.model.signals import GridEvent, SignalBounds
from upmrd.model.site import DEFAULT_POOL
from upmrd.model.slots import Slots
from upmrd.model.tariff import Charge, TieredEnergyCharge
from upmrd.plugin.base import (
    Context,
    Event,
    Exporter,
    Forecaster,
    JobLog,
    LoadRequest,
    PausingScheduler,
    Scheduler,
    SignalSource,
    TariffSource,
    WorkloadSource,
)
from upmrd.plugin.checks import checked_charges, checked_events, checked_forecast, checked_jobs, checked_load
from upmrd.plugin.tables import TableOptions
from upmrd.plugin_host.bind import Bound
from upmrd.plugin_host.guard import Guard

Result = TypeVar("Result")

MAX_WARNINGS = 200
# A slot still counts as measured with this share of it filled in.
_FILLED_SHARE = 0.1
_UNBOUNDED = SignalBounds()


@dataclass(frozen=True)
class SourceHealth:
    """How a source's latest call went."""

    up: bool
    duration_seconds: float = 0.0
    error: str = ""


class Sources:
    """The plugins of one configuration."""

    def __init__(
        self, bound: list[Bound], guard: Guard, cache_dir: Path, state_dir: Path | None, currency: str
    ) -> None:
        self.guard = guard
        self.health: dict[str, SourceHealth] = {}
        self._files: dict[str, list[str]] = {}
        """How each source last read its files."""
        self._bound = bound
        self._checked: Sequence[Job] = ()
        self._cache_dir, self._state_dir = cache_dir, state_dir
        self._currency = currency
        self._warnings: dict[str, None] = {}
        self.about = ""

    def of_pool(self, pool: str) -> "Sources":
        """That pool's alone. Health and warnings stay the whole site's."""
        own = copy(self)
        own._bound = [source for source in self._bound if source.pool == pool]
        own.about = "" if pool == DEFAULT_POOL else f"pool {pool}: "
        return own

    def labels(self, role: str) -> list[str]:
        return [source.label for source in self._in_role(role)]

    @property
    def load_is_generated(self) -> bool:
        plugins = (source.plugin for source in self._in_role("workload"))
        return any(isinstance(plugin, WorkloadSource) and plugin.generated for plugin in plugins)

    @property
    def has_job_log(self) -> bool:
        return self.is_job_log("workload")

    @property
    def has_jobs(self) -> bool:
        return self.has_job_log or self.has_scheduler

    @property
    def has_scheduler(self) -> bool:
        return any(isinstance(source.plugin, Scheduler) for source in self._bound)

    @property
    def can_pause(self) -> bool:
        """A log's jobs can be, as it is only for studies."""
        plugins = (source.plugin for source in self._bound)
        return self.has_job_log or any(
            isinstance(one, PausingScheduler) and one.can_pause() for one in plugins
        )

    def is_job_log(self, role: str) -> bool:
        return any(isinstance(source.plugin, JobLog) for source in self._in_role(role))

    def job_log(self, now: datetime, role: str = "workload") -> Sequence[Job]:
        def ask(plugin: JobLog, context: Context) -> Sequence[Job]:
            return checked_jobs(plugin.jobs(context), self._checked, ended=True)

        self._checked = self._call(self._in_role(role)[0], now, ask)
        return self._checked

    def job_queue(self, now: datetime) -> Sequence[Job]:
        self._checked = self._ask_scheduler(
            now, lambda plugin, context: tuple(checked_jobs(plugin.queue(context), self._checked))
        )
        return self._checked

    def job_history(self, since: datetime, now: datetime) -> Sequence[Job]:
        return self._ask_scheduler(now, lambda plugin, context: checked_jobs(plugin.history(since, context)))

    def job_history_begins(self, now: datetime) -> float | None:
        def ask(plugin: Scheduler, context: Context) -> float | None:
            return begins.timestamp() if (begins := plugin.history_begins(context)) else None

        return self._ask_scheduler(now, ask)

    def watch_jobs(self, now: datetime) -> None:
        self._ask_scheduler(now, lambda plugin, context: plugin.watch(context))

    def hold_jobs(self, orders: HoldOrders, now: datetime) -> None:
        self._ask_scheduler(now, lambda plugin, context: plugin.hold(orders, context))

    def pause_jobs(self, orders: PauseOrders, now: datetime) -> None:
        def ask(plugin: PausingScheduler, context: Context) -> None:
            plugin.pause(orders, context)

        if self.can_pause:
            self._call(self._in_role("workload")[0], now, ask)

    def scheduler_problems(self, now: datetime) -> list[str]:
        return self._ask_scheduler(now, lambda plugin, context: list(map(str, plugin.problems(context))))

    def _ask_scheduler(self, now: datetime, ask: Callable[[Scheduler, Context], Result]) -> Result:
        return self._call(self._in_role("workload")[0], now, ask)

    def charges(self, cycle: Slots, now: datetime, label: str | None = None) -> list[Charge]:
        """The charges of every tariff part, or of one, each named "PART: CHARGE". Prices may hold NaN."""

        def ask(part: str, plugin: TariffSource, context: Context) -> list[Charge]:
            return [_labelled(one, part) for one in checked_charges(plugin.charges(cycle, context), cycle)]

        parts = [part for part in self._in_role("tariff") if label in (None, part.label)]
        return [charge for part in parts for charge in self._call(part, now, partial(ask, part.label))]

    def signal_labels(self, role: str) -> list[str]:
        """Of the sources of events in a table."""
        sources = self._in_role(role)
        return [
            one.label for one in sources if isinstance(one.plugin, SignalSource) and one.plugin.has_events()
        ]

    def grid_events(
        self, label: str, now: datetime, bounds: SignalBounds = _UNBOUNDED
    ) -> Sequence[GridEvent]:
        def ask(plugin: SignalSource, context: Context) -> Sequence[GridEvent]:
            return checked_events(plugin.events(bounds, context))

        return self._call(self._by_label(label), now, ask)

    def answer_events(self, label: str, declined: frozenset[str], now: datetime) -> None:
        def ask(plugin: SignalSource, context: Context) -> None:
            plugin.answer(declined, context)

        self._call(self._by_label(label), now, ask)

    def series(
        self,
        role: str,
        request: LoadRequest,
        now: datetime,
        *,
        absent_ok: bool = False,
        measured_only: bool = False,
    ) -> Floats:
        """A row for each slot and a column for each series, in the request's unit, NaN where unknown.

        With `absent_ok`, a series that the source lacks is all NaN, so long as it has some other.
        """

        def ask(plugin: WorkloadSource, context: Context) -> Floats:
            if measured_only:
                context.max_fill_minutes = _FILLED_SHARE * request.slots.minutes
            try:
                return checked_load(plugin.load(request, context), request)
            except MissingSeriesError as error:
                present = ~np.isin(request.columns, error.names)
                if not absent_ok or present.all() or not present.any():
                    raise
                context.warn(f"{error} ({(~present).sum():,} series taken to have no data yet)")
            rest = replace(request, columns=tuple(compress(request.columns, present)))
            table = np.full((request.slots.count, len(present)), np.nan)
            table[:, present] = checked_load(plugin.load(rest, context), rest)
            return table

        return self._call(self._in_role(role)[0], now, ask)

    def fingerprint(self, label: str) -> str:
        """Changes with a source's options, but not with its secrets, of which it says nothing."""
        plugin = self._by_label(label).plugin
        options = json.dumps([plugin.name, plugin.model_dump(exclude_defaults=True)], default=_as_text)
        return hashlib.sha256(options.encode()).hexdigest()[:16]

    def table_options(self, role: str) -> TableOptions | None:
        """Those of a source that reads files."""
        plugin = self._in_role(role)[0].plugin
        return plugin if isinstance(plugin, TableOptions) else None

    def forecast(self, history: pd.DataFrame, slots: Slots, now: datetime) -> Forecast:
        def ask(plugin: Forecaster, context: Context) -> Forecast:
            return checked_forecast(plugin.forecast(history, slots, context), slots, history.shape[1])

        return self._call(self._in_role("forecaster")[0], now, ask)

    def export(self, label: str, event: Event, now: datetime) -> None:
        def ask(plugin: Exporter, context: Context) -> None:
            plugin.export(event, context)

        self._call(self._by_label(label), now, ask)

    def mark_down(self, label: str, error: str) -> None:
        """For a source that answered, but without the data that is needed."""
        self.health[label] = replace(self.health.get(label, SourceHealth(False)), up=False, error=error)

    def warn(self, message: str, *, is_labelled: bool = False) -> None:
        if len(self._warnings) < MAX_WARNINGS:
            self._warnings[message if is_labelled else self.about + message] = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._warnings)

    def reading_fingerprint(self, role: str, table: object) -> str:
        """Of a source of readings, with its `table` in the configuration. It is stored."""
        label = self.labels(role)[0]
        return f"{self.fingerprint(label)} {getattr(table, 'unit', '')} {getattr(table, 'column', '')}"

    def files_read(self) -> list[str]:
        return [f"{label} {line}" for label, lines in self._files.items() for line in lines]

    def take_warnings(self) -> list[str]:
        """Each distinct warning since the last time of asking."""
        warnings = list(self._warnings)
        self._warnings.clear()
        return warnings

    def _by_label(self, label: str) -> Bound:
        (source,) = (source for source in self._bound if source.label == label)
        return source

    def _in_role(self, role: str) -> list[Bound]:
        return [source for source in self._bound if source.role == role]

    def _call(self, source: Bound, now: datetime, ask: Callable[[Any, Context], Result]) -> Result:
        """`ask` is given the plugin, which is of the kind that its role takes."""
        name = re.sub(r"\W", "_", source.plugin.name)
        state_dir = self._state_dir and self._state_dir / name / (source.pool or "")
        context = Context(now, self._cache_dir / name, self._currency, state_dir=state_dir)
        started = time.monotonic()
        try:
            result = self.guard.call(source.label, lambda: ask(source.plugin, context))
        except UpmrdError as error:
            message = _without_secrets(str(error), source)
            self.health[source.label] = SourceHealth(False, time.monotonic() - started, message)
            raise type(error)(message) from None
        warnings = [_without_secrets(f"{source.label}: {warning}", source) for warning in context.warnings]
        for warning in warnings:
            self.warn(warning, is_labelled=True)
        if context.files:
            self._files[source.label] = [_without_secrets(line, source) for line in context.files]
        trouble = warnings[-1] if context.degraded and warnings else ""
        self.health[source.label] = SourceHealth(not context.degraded, time.monotonic() - started, trouble)
        return result


def _labelled(charge: Charge, label: str) -> Charge:
    if isinstance(charge, TieredEnergyCharge) and charge.billed_demand:
        charge = replace(charge, billed_demand=f"{label}: {charge.billed_demand}")
    return replace(charge, name=f"{label}: {charge.name}")


def _as_text(option: object) -> object:
    if isinstance(option, Path):
        return str(option.resolve())
    return sorted(map(str, option)) if isinstance(option, set | frozenset) else str(option)


def _without_secrets(message: str, source: Bound) -> str:
    for _, option in source.plugin:
        for value in option.values() if isinstance(option, dict) else [option]:
            if isinstance(value, SecretStr) and value.get_secret_value():
                message = message.replace(value.get_secret_value(), "[secret]")
    return message
