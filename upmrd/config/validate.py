"""From a configuration file to checked settings. Plugins' own options are checked in `upmrd.plugin_host`."""

from upmrd.config.faults import ConfigFaults
from upmrd.config.file import ConfigFile, TomlTable, table_in
from upmrd.config.pools import check_pools
from upmrd.config.settings import BillingSettings, DaemonSettings, Settings
from upmrd.model.site import Connection
from upmrd.model.text import suggestion
from upmrd.offers.policies import POLICIES

_DEFAULT_POOL_TABLES = ("workload", "tenants")


def check_billing_settings(config: ConfigFile, faults: ConfigFaults) -> BillingSettings | None:
    """Only the tables that pricing a meter file needs; the others may be absent or unfinished."""
    unused = {*Settings.model_fields, *_DEFAULT_POOL_TABLES} - BillingSettings.model_fields.keys()
    tables = {name: table for name, table in config.tables.items() if name not in unused}
    return faults.check(BillingSettings, tables, also=unused)


def check_settings(config: ConfigFile, faults: ConfigFaults) -> Settings | None:
    """The whole configuration, with secrets and the tenants files read in."""
    tables: TomlTable = {"daemon": {}, "pricing": {}} | config.tables
    if isinstance(tables["daemon"], dict):
        tables["daemon"] = faults.with_secrets(DaemonSettings, tables["daemon"], "daemon")
    shared = {name: table for name, table in tables.items() if name not in ("pools", *_DEFAULT_POOL_TABLES)}
    if isinstance(site := shared.get("site"), dict):
        shared["site"] = {key: one for key, one in site.items() if key in Connection.model_fields}
    settings = faults.check(Settings, shared, also=_DEFAULT_POOL_TABLES)
    policy = table_in(tables, "pricing").get("policy", "log")
    if isinstance(policy, str) and policy not in POLICIES:
        faults.add("pricing.policy", f"unknown policy {policy!r}; {suggestion(policy, POLICIES)}")
    pools = check_pools(tables, config.folder, faults)
    if settings is None or not pools:
        return None
    for number, entry in enumerate(settings.signals, start=1):
        if entry.tariff and entry.tariff not in settings.tariff_labels:
            hint = suggestion(entry.tariff, settings.tariff_labels)
            faults.add(f"signals.{number}.tariff", f"no [[tariff]] part is called {entry.tariff!r}; {hint}")
    settings = settings.model_copy(update={"pools": pools})
    return _in_shadow(settings) if settings.daemon.shadow else settings


def _in_shadow(settings: Settings) -> Settings:
    """Its state is kept apart, so that none of its cards can ever bind. Nobody can declare, or be told."""
    daemon = settings.daemon.model_copy(update={"state_dir": settings.daemon.state_dir / "shadow"})
    pricing = settings.pricing.model_copy(update={"undeclared": "predicted"})
    pools = tuple(
        one.model_copy(update={"pricing": one.pricing.model_copy(update={"undeclared": "predicted"})})
        for one in settings.pools
    )
    return settings.model_copy(update={"daemon": daemon, "pricing": pricing, "pools": pools})
