"""The site that tests and benchmarks run on. Each states only where its own differs."""

import tomllib
from datetime import date

import tomlkit

SCRIPT = "</script><img src=x onerror=alert(1)>"
FORMULA = '=HYPERLINK("http://x.invalid","a,b;c")'
LOSSES = {"web": None, "batch": 0.1, "reports": 0.11}
SWITCHING = {"start_kwh": 0.02, "stop_kwh": 0.01, "start_cost": 0.003, "stop_cost": 0.002}
FREE_SWITCHING = dict.fromkeys([*SWITCHING, "initial_machines"])
"""For `site`: machines start and stop at no cost, and none is on at first."""


def tenants(losses):
    """`[[tenants]]` entries, from each one's κ or None."""
    return [
        {"name": name} | ({} if loss is None else {"loss_per_hour": loss}) for name, loss in losses.items()
    ]


def tenants_sharing_load(losses):
    """Likewise, but on three series whose total stays the same however many tenants there are."""
    return [
        tenant | {"column": f"load-{number % 3}", "scale": 3 / len(losses)}
        for number, tenant in enumerate(tenants(losses))
    ]


def battery(capacity_kwh, power_kw, **rest):
    return {"capacity_kwh": capacity_kwh, "charge_kw": power_kw, "discharge_kw": power_kw} | rest


SITE = tomlkit.dumps(
    {
        "cycle": {"timezone": "UTC", "days": 1, "anchor": date(2024, 1, 1)},
        "pricing": {"requests_per_unit": 10_000, "price_per_unit": 30.0, "max_deadline_hours": 6},
        "site": {
            "machines": 200_000,
            "requests_per_machine_hour": 20,
            "pue": 1.2,
            "idle_kw": 0.1,
            "peak_kw": 0.2,
            "initial_machines": 80_000,
            **SWITCHING,
        },
        "workload": {"source": "demo"},
        "tenants": tenants(LOSSES),
        "tariff": [{"source": "sceg"}],
    }
)
"""The paper's machines under SCE&G's rate, in one-day cycles on generated load."""


def configured(base=SITE, **tables):
    """The text of a configuration with some keys changed. None drops a key, and a list replaces the whole."""
    merged = tomllib.loads(base)
    for name, table in tables.items():
        if isinstance(table, dict):
            table = {key: one for key, one in (merged.get(name, {}) | table).items() if one is not None}
        merged[name] = table
    return tomlkit.dumps({name: table for name, table in merged.items() if table is not None})
