"""From a configuration file to settings and ready plugins, with all faults reported together."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from upmrd.config.faults import ConfigFaults
from upmrd.config.file import ConfigFile, table_in
from upmrd.config.settings import BillingSettings, PluginSettings, Pool, Settings
from upmrd.config.validate import check_billing_settings, check_settings
from upmrd.model.units import machine_hours
from upmrd.plugin_host.bind import bind
from upmrd.plugin_host.guard import Guard
from upmrd.plugin_host.registry import discover
from upmrd.plugin_host.sources import Sources

SettingsKind = TypeVar("SettingsKind", bound=BillingSettings, covariant=True)
Announce = Callable[[str | None], None]


@dataclass(frozen=True)
class Setup(Generic[SettingsKind]):
    """A checked configuration with its plugins."""

    settings: SettingsKind
    sources: Sources


def configure(config: ConfigFile) -> Setup[Settings]:
    faults = ConfigFaults(config.path)
    return connect(config, check_settings(config, faults), faults)


def configure_billing(config: ConfigFile) -> Setup[BillingSettings]:
    faults = ConfigFaults(config.path)
    return connect(config, check_billing_settings(config, faults), faults)


def connect(
    config: ConfigFile,
    settings: SettingsKind | None,
    faults: ConfigFaults,
    cache_dir: Path | None = None,
    announce: Announce | None = None,
) -> Setup[SettingsKind]:
    """Load and configure the plugins, even where the settings failed, then raise whatever was found."""
    plugins = plugin_settings(config, faults)
    guard = Guard(plugins.timeout_seconds, announce)
    registry = discover(plugins.folder, guard)
    tariff_only = settings is not None and not isinstance(settings, Settings)
    bound = bind(config, registry, guard, faults, tariff_only=tariff_only)
    settings = faults.require(settings)
    if isinstance(settings, Settings) and settings.daemon.shadow:
        bound = [one for one in bound if one.role not in ("exporter", "signals")]
        if settings.exporters:
            faults.warnings.append("exporters are checked but not run in shadow mode, which gives no orders")
        if settings.signals:
            faults.warnings.append("signals are not received in shadow mode, which could not follow them")
    state_dir = settings.daemon.plugins_dir if isinstance(settings, Settings) else None
    sources = Sources(bound, guard, cache_dir or user_cache_dir(), state_dir, settings.cycle.currency)
    for warning in (*config.warnings, *(f"not loaded: {one}" for one in registry.failures), *faults.warnings):
        sources.warn(warning)
    if isinstance(settings, Settings):
        pools = tuple(_in_its_own_unit(one, sources) for one in settings.pools)
        return Setup(settings.model_copy(update={"pools": pools}), sources)
    return Setup(settings, sources)


def _in_its_own_unit(pool: Pool, sources: Sources) -> Pool:
    """Only the plugin shows that the work is jobs, of which one machine does one machine-hour an hour."""
    is_unnamed = "unit_name" not in pool.pricing.model_fields_set
    if not (is_unnamed and pool.fleet.requests_per_machine_hour == 1 and sources.of_pool(pool.name).has_jobs):
        return pool
    name = machine_hours(pool.workload.options.get("gpus_per_machine"))
    return pool.model_copy(update={"pricing": pool.pricing.model_copy(update={"unit_name": name})})


def plugin_settings(config: ConfigFile, faults: ConfigFaults) -> PluginSettings:
    return faults.check(PluginSettings, table_in(config.tables, "plugins"), "plugins") or PluginSettings()


def user_cache_dir() -> Path:
    """Where commands cache downloads, so that they leave the daemon's state alone."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()) / "upmrd"
