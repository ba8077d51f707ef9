"""Turning the configuration's plugin tables into plugin objects, noting every fault."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import get_args

from pydantic import BaseModel

from upmrd.config import settings
from upmrd.config.faults import ConfigFaults
from upmrd.config.file import ConfigFile, TomlTable, entries_in, table_in
from upmrd.config.pools import pool_tables
from upmrd.model.errors import UpmrdError
from upmrd.model.site import in_pool, pool_key
from upmrd.plugin.base import Plugin, Scheduler
from upmrd.plugin_host.guard import Guard
from upmrd.plugin_host.registry import Registry

BUILT_IN_FORECASTS = ("seasonal", "given")
EARLIER_WORK = "workload.earlier"
_OF_JOBS = {"workload": ("scheduler", "job log"), EARLIER_WORK: ("job log",)}


@dataclass(frozen=True)
class Bound:
    """A configured plugin. `role` is its table; `label` names it in messages, metrics and bills."""

    role: str
    label: str
    plugin: Plugin
    pool: str | None = None


@dataclass(frozen=True)
class _Wanted:
    role: str
    kind: str
    key: str
    name: object
    table: TomlTable
    own_keys: tuple[str, ...] = ()
    pool: str | None = None


def bind(
    config: ConfigFile, registry: Registry, guard: Guard, faults: ConfigFaults, *, tariff_only: bool
) -> list[Bound]:
    bound = []
    uses: Counter[str] = Counter()
    for wanted in _wanted(config.tables):
        if not isinstance(wanted.name, str) or (tariff_only and wanted.role != "tariff"):
            continue  # A missing name has been reported with the core's settings.
        label = wanted.role if wanted.kind == "workload" != wanted.role else wanted.name
        label = in_pool(wanted.pool, label) if wanted.pool else label
        uses[label] += 1
        try:
            model = registry.find(wanted.kind, wanted.name, _OF_JOBS.get(wanted.role, ()))
            table = {key: value for key, value in wanted.table.items() if key not in wanted.own_keys}
            options = faults.with_secrets(model, table, wanted.key)
            plugin = guard.call(label, partial(faults.check, model, options, wanted.key, wanted.own_keys))
        except UpmrdError as error:
            key, own_keys = wanted.key, wanted.own_keys
            faults.add(f"{key}.{own_keys[0]}" if own_keys else key.removesuffix("_options"), str(error))
            continue
        if plugin is not None:
            label = label if uses[label] == 1 else f"{label}#{uses[label]}"
            bound.append(Bound(wanted.role, label, plugin, wanted.pool))
    _check_claims(bound, guard, faults)
    unscheduled = {
        one.pool for one in bound if one.role == "workload" and not isinstance(one.plugin, Scheduler)
    }
    for pool in {one.pool for one in bound if one.role == EARLIER_WORK} & unscheduled:
        faults.add(pool_key(pool or "", EARLIER_WORK), "is only for a scheduler's history; remove it")
    return bound


def _check_claims(bound: list[Bound], guard: Guard, faults: ConfigFaults) -> None:
    """Two pools would both hold and count the same jobs."""
    schedulers = [(one, one.plugin) for one in bound if isinstance(one.plugin, Scheduler)]
    for (one, ours), (other, theirs) in combinations(schedulers, 2):
        try:
            first, second = guard.call(one.label, ours.claims), guard.call(other.label, theirs.claims)
        except UpmrdError as error:
            faults.add("pools", str(error))
            return
        # A whole cluster contains claims that it cannot list.
        if both := [claim for claim in (*first, *second) if claim in first and claim in second]:
            fault = f"pool {one.pool!r} has {both[0]} too; give each pool its own"
            faults.add(pool_key(other.pool or "", "workload"), fault)


def _wanted(tables: TomlTable) -> list[_Wanted]:
    wanted = []

    def want(
        role: str, kind: str, key: str, model: type[BaseModel], values: TomlTable, pool: str | None = None
    ) -> None:
        own_keys = tuple(model.model_fields)
        wanted.append(_Wanted(role, kind, key, values.get(own_keys[0]), values, own_keys, pool))

    def want_readings(
        model: type[BaseModel],
        names: Iterable[str],
        within: TomlTable,
        start: str,
        pool: str | None = None,
        prefix: str = "",
    ) -> None:
        for name in names:
            table, _ = get_args(model.model_fields[name].annotation)  # Each is a table's model, or None.
            want(start + name, "workload", prefix + start + name, table, table_in(within, name), pool)

    of_work = settings.MeasuredWork.model_fields
    for pool, prefix, table in pool_tables(tables):
        workload = table_in(table, "workload")
        want("workload", "workload", f"{prefix}workload", settings.Workload, workload, pool)
        want_readings(settings.Workload, ["earlier"], workload, "workload.", pool, prefix)
        if (forecast := workload.get("forecast", "seasonal")) not in BUILT_IN_FORECASTS:
            key, options = f"{prefix}workload.forecast_options", table_in(workload, "forecast_options")
            wanted.append(_Wanted("forecaster", "forecaster", key, forecast, options, pool=pool))
        want_readings(settings.MeasuredWork, of_work, table_in(table, "measured"), "measured.", pool, prefix)
    for number, part in enumerate(entries_in(tables, "tariff"), start=1):
        want("tariff", "tariff", f"tariff.{number}", settings.TariffPart, part)
    meters = [name for name in settings.Measured.model_fields if name not in of_work]
    want_readings(settings.Measured, meters, table_in(tables, "measured"), "measured.")
    want_readings(settings.Settings, ("solar", "carbon"), tables, "")
    for name, model in (("solar", settings.Solar), ("carbon", settings.CarbonSettings)):
        want_readings(model, ["forecast"], table_in(tables, name), f"{name}.")
    for number, entry in enumerate(entries_in(tables, "exporters"), start=1):
        want("exporter", "exporter", f"exporters.{number}", settings.ExporterEntry, entry)
    for number, entry in enumerate(entries_in(tables, "signals"), start=1):
        want("signals", "signal", f"signals.{number}", settings.SignalEntry, entry)
    return wanted
