"""Turning the configuration's plugin tables into plugin objects, noting every fault."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import get_args

from upmrd.config import settings
from upmrd.config.faults import ConfigFaults
from upmrd.config.file import ConfigFile, TomlTable
from upmrd.config.validate import entries_in, table_in
from upmrd.model.errors import UpmrdError
from upmrd.plugin.base import Plugin
from upmrd.plugin_host.guard import Guard
from upmrd.plugin_host.registry import Registry

BUILT_IN_FORECASTS = ("seasonal", "given")
_OF_JOBS = ("scheduler", "job log")


@dataclass(frozen=True)
class Bound:
    """A configured plugin. `role` is its table; `label` names it in messages, metrics and bills."""

    role: str
    label: str
    plugin: Plugin


@dataclass(frozen=True)
class _Wanted:
    role: str
    kind: str
    key: str
    name: object
    table: TomlTable
    own_keys: tuple[str, ...] = ()


def bind(
    config: ConfigFile, registry: Registry, guard: Guard, faults: ConfigFaults, *, tariff_only: bool
) -> list[Bound]:
    bound = []
    uses: Counter[str] = Counter()
    for wanted in _wanted(config.tables):
        if not isinstance(wanted.name, str) or (tariff_only and wanted.role != "tariff"):
            continue  # A missing name has been reported with the core's settings.
        label = wanted.role if wanted.role.startswith("measured") else wanted.name
        uses[label] += 1
        try:
            model = registry.find(wanted.kind, wanted.name, _OF_JOBS if wanted.role == "workload" else ())
            table = {key: value for key, value in wanted.table.items() if key not in wanted.own_keys}
            options = faults.with_secrets(model, table, wanted.key)
            plugin = guard.call(label, partial(faults.check, model, options, wanted.key, wanted.own_keys))
        except UpmrdError as error:
            naming_key = f"{wanted.key}.{wanted.own_keys[0]}" if wanted.own_keys else "workload.forecast"
            faults.add(naming_key, str(error))
            continue
        if plugin is not None:
            bound.append(Bound(wanted.role, label if uses[label] == 1 else f"{label}#{uses[label]}", plugin))
    return bound


def _wanted(tables: TomlTable) -> list[_Wanted]:
    def table(
        role: str, kind: str, key: str, model: type[settings.PluginTable], values: TomlTable
    ) -> _Wanted:
        own_keys = tuple(model.model_fields)
        return _Wanted(role, kind, key, values.get(own_keys[0]), values, own_keys)

    workload = table_in(tables, "workload")
    wanted = [table("workload", "workload", "workload", settings.Workload, workload)]
    if (forecast := workload.get("forecast", "seasonal")) not in BUILT_IN_FORECASTS:
        options = table_in(workload, "forecast_options")
        wanted.append(_Wanted("forecaster", "forecaster", "workload.forecast_options", forecast, options))
    for number, part in enumerate(entries_in(tables, "tariff"), start=1):
        wanted.append(table("tariff", "tariff", f"tariff.{number}", settings.TariffPart, part))
    for name, field in settings.Measured.model_fields.items():
        model, _ = get_args(field.annotation)  # Each is a table's model, or None.
        key = f"measured.{name}"
        wanted.append(table(key, "workload", key, model, table_in(table_in(tables, "measured"), name)))
    for number, entry in enumerate(entries_in(tables, "exporters"), start=1):
        wanted.append(table("exporter", "exporter", f"exporters.{number}", settings.ExporterEntry, entry))
    return wanted
