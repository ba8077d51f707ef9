"""From `[[pools]]`, and from `[site]` with `[workload]`, to checked pools with their tenants."""

from collections import Counter
from datetime import UTC, datetime
from difflib import get_close_matches
from pathlib import Path

from upmrd.config.faults import ConfigFaults
from upmrd.config.file import TomlTable, entries_in, table_in
from upmrd.config.settings import MAX_POOLS, MeasuredWork, Pool, PoolTable, Workload
from upmrd.model.errors import InputError
from upmrd.model.options import Options
from upmrd.model.site import DEFAULT_POOL, Connection, Fleet
from upmrd.model.tenant import MAX_TENANTS, Pricing, Tenant
from upmrd.model.text import suggestion
from upmrd.model.units import machine_hours, own_unit, plain_unit
from upmrd.plugin.base import Context
from upmrd.plugin.tables import read_records

OWN_PRICING = ("unit_name", "requests_per_unit", "price_per_unit")


class _DefaultPool(Options):
    workload: Workload
    tenants: tuple[Tenant, ...] = ()


def pool_tables(tables: TomlTable) -> list[tuple[str, str, TomlTable]]:
    """Each pool's name, the start of its keys, and the table that holds its workload. None is checked yet."""
    entries = entries_in(tables, "pools")
    found = [(DEFAULT_POOL, "", tables)] if "workload" in tables or not entries else []
    for number, entry in enumerate(entries, start=1):
        name = entry.get("name")
        name = name if isinstance(name, str) and name.isprintable() and name else str(number)
        found.append((name, f"pools.{name}.", entry))
    return found


def check_pools(tables: TomlTable, folder: Path, faults: ConfigFaults) -> tuple[Pool, ...]:
    """Empty if any has a fault."""
    if not isinstance(tables.get("pools", []), list):
        faults.add("pools", "should be an array of tables; write [[pools]], with double brackets")
        return ()
    if len(wanted := pool_tables(tables)) > MAX_POOLS:
        faults.add("pools", f"there are {len(wanted):,}; the limit is {MAX_POOLS}")
        return ()
    for name, count in Counter(name for name, _, _ in wanted).items():
        if count > 1:
            also = ", as [site] with [workload] is" * (name == DEFAULT_POOL and "workload" in tables)
            faults.add("pools", f"{count} pools are called {name!r}{also}; give each its own name")
    if wanted[0][1]:
        _refuse_strays(tables, faults)
    pools = []
    for name, prefix, table in wanted:
        filed = _check_tenants(table, prefix, folder, faults)
        pool = _entry(table, prefix, tables, faults) if prefix else _default(tables, faults)
        if pool:
            pools.append(pool.model_copy(update={"name": name, "tenants": (*pool.tenants, *filed)}))
    if (count := sum(len(pool.tenants) for pool in pools)) > MAX_TENANTS:
        faults.add("tenants", f"there are {count:,}; the limit is {MAX_TENANTS:,}")
    ids = {(one.name, one.customer_id) for pool in pools for one in pool.tenants if one.customer_id}
    for name, count in Counter(name for name, _ in ids).items():
        if count > 1:
            faults.add(
                "tenants", f"{name!r} has {count} values of customer_id; it has one statement, so give one"
            )
    return tuple(pools) if len(pools) == len(wanted) else ()


def _default(tables: TomlTable, faults: ConfigFaults) -> Pool | None:
    site, workload = table_in(tables, "site"), table_in(tables, "workload")
    rate, unit = _unit_defaults(workload, site)
    keys = {key: one for key, one in site.items() if key not in Connection.model_fields}
    if "site" not in tables:
        faults.add("site", "missing; add it")
    fleet = faults.check(Fleet, rate | keys, "site", Connection.model_fields) if "site" in tables else None
    pricing = faults.check(Pricing, unit | table_in(tables, "pricing"), "pricing")
    rest = faults.check(
        _DefaultPool, {key: tables[key] for key in _DefaultPool.model_fields if key in tables}
    )
    readings = {
        key: one for key, one in table_in(tables, "measured").items() if key in MeasuredWork.model_fields
    }
    measured = faults.check(MeasuredWork, readings, "measured")
    if not (fleet and pricing and rest and measured):
        return None
    return Pool(name=DEFAULT_POOL, fleet=fleet, pricing=pricing, measured=measured, **dict(rest))


def _entry(entry: TomlTable, prefix: str, tables: TomlTable, faults: ConfigFaults) -> Pool | None:
    """The rest of its pricing is the site's, whose faults are told there."""
    rate, unit = _unit_defaults(table_in(entry, "workload"), entry)
    for key in entry.keys() & {*Connection.model_fields, *Pricing.model_fields} - {*OWN_PRICING}:
        place = "site" if key in Connection.model_fields else "pricing"
        faults.add(f"{prefix}{key}", f"all pools share this; move it to [{place}]")
    keys = {
        key: one for key, one in entry.items() if key not in (*Connection.model_fields, *Pricing.model_fields)
    }
    table = faults.check(PoolTable, rate | keys, prefix[:-1], OWN_PRICING)
    own = faults.check(Pricing, unit | {key: entry[key] for key in OWN_PRICING if key in entry}, prefix[:-1])
    shared = faults.check(Pricing, table_in(tables, "pricing"), "pricing")
    if not (table and own and shared):
        return None
    pricing = Pricing(**shared.model_dump(exclude={*OWN_PRICING}), **own.model_dump(exclude_unset=True))
    fleet = Fleet(**table.model_dump(include={*Fleet.model_fields}))
    rest = {"workload": table.workload, "tenants": table.tenants, "measured": table.measured}
    return Pool.model_validate({"name": table.name, "fleet": fleet, "pricing": pricing} | rest)


def _refuse_strays(tables: TomlTable, faults: ConfigFaults) -> None:
    """Without `[workload]` there is no default pool for them to describe."""
    fix = "there is no [workload] for this to belong to; move it to"
    for key in table_in(tables, "site").keys() - Connection.model_fields.keys():
        hint = f"{fix} a [[pools]] entry" if key in Fleet.model_fields else ""
        faults.add(f"site.{key}", hint or f"unknown key; {suggestion(key, Connection.model_fields)}")
    for key in table_in(tables, "pricing").keys() & {*OWN_PRICING}:
        faults.add(f"pricing.{key}", f"{fix} each [[pools]] entry")
    for key in table_in(tables, "measured").keys() & MeasuredWork.model_fields.keys():
        faults.add(f"measured.{key}", f"{fix} its pool, as [pools.measured.{key}]")
    if "tenants" in tables:
        faults.add("tenants", f"{fix} its pool, as [[pools.tenants]]")


def _unit_defaults(workload: TomlTable, fleet: TomlTable) -> tuple[TomlTable, TomlTable]:
    """Work that is not requests needs no rate and no bundle to be priced in, and has a name of its own."""
    typed, gpus = workload.get("unit"), workload.get("gpus_per_machine")
    name, counts_machines = own_unit(typed), plain_unit(typed) in ("machines", "machine_hours")
    if not name and (counts_machines or gpus) and "requests_per_machine_hour" not in fleet:
        name = machine_hours(gpus)
    return (
        ({"requests_per_machine_hour": 1}, {"unit_name": name, "requests_per_unit": 1}) if name else ({}, {})
    )


def _check_tenants(table: TomlTable, prefix: str, folder: Path, faults: ConfigFaults) -> list[Tenant]:
    """Returns those of the tenants file."""
    file, key = table_in(table, "workload").get("tenants_file"), f"{prefix}workload.tenants_file"
    filed = _tenants_in(folder / Path(file).expanduser(), key, faults) if isinstance(file, str) else []
    names = [entry.get("name") for entry in entries_in(table, "tenants")] + [tenant.name for tenant in filed]
    if not names and file is None:
        entry = "[[pools.tenants]]" if prefix else "[[tenants]]"
        faults.add(f"{prefix}tenants", f"missing; add a {entry} entry or workload.tenants_file")
    for name, count in Counter(name for name in names if isinstance(name, str)).items():
        if count > 1:
            faults.add(f"{prefix}tenants", f"{count} tenants are called {name!r}; give each its own name")
    return filed


def _tenants_in(path: Path, key: str, faults: ConfigFaults) -> list[Tenant]:
    context = Context(datetime.now(UTC), path.parent, warnings=faults.warnings)
    try:
        records = read_records(path, ["name"], context)
    except InputError as error:
        faults.add(key, str(error))
        return []
    unknown = [str(column) for column in records.columns if column not in Tenant.model_fields]
    for column in unknown:
        # A misspelt loss_per_hour would quietly make every tenant inflexible; a column of notes is harmless.
        # Released files may have one of those called "customer" or "price".
        if get_close_matches(
            column, Tenant.model_fields.keys() - {"customer_id", "price_per_unit"}, cutoff=0.7
        ):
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
