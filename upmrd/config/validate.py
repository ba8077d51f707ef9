"""From a configuration file to checked settings. Plugins' own options are checked in `upmrd.plugin_host`."""

from collections import Counter
from datetime import UTC, datetime
from difflib import get_close_matches
from pathlib import Path

from upmrd.config.faults import ConfigFaults
from upmrd.config.file import ConfigFile, TomlTable
from upmrd.config.settings import BillingSettings, DaemonSettings, Settings
from upmrd.model.errors import InputError
from upmrd.model.tenant import MAX_TENANTS, Tenant
from upmrd.model.text import suggestion
from upmrd.model.units import own_unit, plain_unit
from upmrd.offers.policies import POLICIES
from upmrd.plugin.base import Context
from upmrd.plugin.tables import read_records


def check_billing_settings(config: ConfigFile, faults: ConfigFaults) -> BillingSettings | None:
    """Only the tables that pricing a meter file needs; the others may be absent or unfinished."""
    unused = Settings.model_fields.keys() - BillingSettings.model_fields.keys()
    tables = {name: table for name, table in config.tables.items() if name not in unused}
    return faults.check(BillingSettings, tables, also=unused)


def check_settings(config: ConfigFile, faults: ConfigFaults) -> Settings | None:
    """The whole configuration, with secrets and the tenants file read in."""
    tables: TomlTable = {"daemon": {}} | _with_units(config.tables)
    if isinstance(tables["daemon"], dict):
        tables["daemon"] = faults.with_secrets(DaemonSettings, tables["daemon"], "daemon")
    settings = faults.check(Settings, tables)
    policy = table_in(tables, "pricing").get("policy", "log")
    if isinstance(policy, str) and policy not in POLICIES:
        faults.add("pricing.policy", f"unknown policy {policy!r}; {suggestion(policy, POLICIES)}")
    file = table_in(tables, "workload").get("tenants_file")
    filed = _tenants_in(config.folder / Path(file).expanduser(), faults) if isinstance(file, str) else []
    names = [entry.get("name") for entry in entries_in(tables, "tenants")] + [tenant.name for tenant in filed]
    if not names and file is None:
        faults.add("tenants", "missing; add a [[tenants]] entry or workload.tenants_file")
    for name, count in Counter(name for name in names if isinstance(name, str)).items():
        if count > 1:
            faults.add("tenants", f"{count} tenants are called {name!r}; give each its own name")
    if len(names) > MAX_TENANTS:
        faults.add("tenants", f"there are {len(names):,}; the limit is {MAX_TENANTS:,}")
    if settings is None:
        return None
    settings = settings.model_copy(update={"tenants": (*settings.tenants, *filed)})
    return _in_shadow(settings) if settings.daemon.shadow else settings


def _with_units(tables: TomlTable) -> TomlTable:
    """Work that is not requests needs no rate and no bundle to be priced in, and has a name of its own."""
    typed, site = table_in(tables, "workload").get("unit"), table_in(tables, "site")
    pricing, has_rate = tables.get("pricing", {}), "requests_per_machine_hour" in site
    name = own_unit(typed)
    if plain_unit(typed) in ("machines", "machine_hours") and not has_rate:
        name = "machine-hours"
    if name and isinstance(pricing, dict):
        pricing = {"unit_name": name, "requests_per_unit": 1} | pricing
    filled = {"site": {"requests_per_machine_hour": 1} | site} if name and site else {}
    return tables | filled | {"pricing": pricing}


def _in_shadow(settings: Settings) -> Settings:
    """Its state is kept apart, so that none of its cards can ever bind. Nobody can declare, or be told."""
    daemon = settings.daemon.model_copy(update={"state_dir": settings.daemon.state_dir / "shadow"})
    pricing = settings.pricing.model_copy(update={"undeclared": "predicted"})
    return settings.model_copy(update={"daemon": daemon, "pricing": pricing})


def table_in(tables: TomlTable, name: str) -> TomlTable:
    """A table that has not been checked yet, or an empty one where it is absent or malformed."""
    table = tables.get(name)
    return table if isinstance(table, dict) else {}


def entries_in(tables: TomlTable, name: str) -> list[TomlTable]:
    """Likewise for an array of tables."""
    entries = tables.get(name)
    return [one if isinstance(one, dict) else {} for one in entries] if isinstance(entries, list) else []


def _tenants_in(path: Path, faults: ConfigFaults) -> list[Tenant]:
    context = Context(datetime.now(UTC), path.parent, warnings=faults.warnings)
    try:
        records = read_records(path, ["name"], context)
    except InputError as error:
        faults.add("workload.tenants_file", str(error))
        return []
    unknown = [str(column) for column in records.columns if column not in Tenant.model_fields]
    for column in unknown:
        # A misspelt loss_per_hour would quietly make every tenant inflexible; a column of notes is harmless.
        if get_close_matches(column, Tenant.model_fields, cutoff=0.7):
            faults.add(str(path), f"unknown column {column!r}; {suggestion(column, Tenant.model_fields)}")
        else:
            context.warn(
                f"{path}: column {column!r} is ignored; upmrd reads {', '.join(Tenant.model_fields)}"
            )
    if not 1 <= len(records) <= MAX_TENANTS:
        faults.add(str(path), f"has {len(records):,} tenants; give 1 to {MAX_TENANTS:,}")
        return []
    tenants = [
        faults.check(Tenant, {str(key): cell for key, cell in cells.items() if cell}, f"{path} row {row}")
        for row, cells in records.drop(columns=unknown).fillna("").to_dict("index").items()
    ]
    return [tenant for tenant in tenants if tenant]
