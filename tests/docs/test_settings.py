"""docs/configuration.md lists every setting, with the default and meaning that the code gives it."""

import json
import re
from pathlib import Path

import pytest
from pydantic import create_model

from upmrd.config import settings
from upmrd.config.pools import OWN_PRICING
from upmrd.model.cycle import Calendar
from upmrd.model.site import Battery, Connection, Fleet
from upmrd.model.tenant import Pricing, Tenant
from upmrd_demand_response import Contract
from upmrd_openadr.options import OpenAdrOptions

PAGE = Path(__file__).parents[2] / "docs/configuration.md"
TABLES = {
    "[cycle]": Calendar,
    "[pricing]": Pricing,
    "[site]": create_model("Site", __base__=(Connection, Fleet)),
    "[battery]": Battery,
    "[workload]": settings.Workload,
    "[workload.earlier]": settings.EarlierWork,
    "[[tenants]]": Tenant,
    "[solar]": settings.Solar,
    "[carbon]": settings.CarbonSettings,
    "[[tariff]]": settings.TariffPart,
    "[measured.served]": settings.MeasuredServed,
    "[measured.held]": settings.MeasuredHeld,
    "[measured.backlog]": settings.MeasuredBacklog,
    "[measured.power]": settings.MeasuredPower,
    "[measured.other_load]": settings.MeasuredOtherLoad,
    "[measured.battery]": settings.MeasuredBattery,
    "[control]": settings.ControlSettings,
    "[solver]": settings.SolverSettings,
    "[plugins]": settings.PluginSettings,
    "[daemon]": settings.DaemonSettings,
    "[[exporters]]": settings.ExporterEntry,
    "[[signals]]": settings.SignalEntry,
}


def rows_of(model):
    for key, field in model.model_fields.items():
        default = "" if field.default is None else f"`{json.dumps(field.default, default=str)}`"
        yield f"| `{key}` | {'required' if field.is_required() else default} | {field.description} |"


@pytest.mark.parametrize("table", TABLES)
def test_each_table_is_listed_as_the_code_has_it(table):
    section = PAGE.read_text(encoding="utf-8").split(f"## `{table}`\n")[1].split("\n## ")[0]
    assert re.findall(r"^\| `.*", section, re.MULTILINE) == list(rows_of(TABLES[table]))


@pytest.mark.parametrize("plugin", [Contract, OpenAdrOptions])
def test_the_options_for_demand_response_are_too(plugin):
    assert "\n".join(rows_of(plugin)) in PAGE.with_name("demand-response.md").read_text(encoding="utf-8")


def test_no_table_is_left_out():
    assert {table.strip("[]").split(".")[0] for table in TABLES} | {"pools"} == {
        *settings.Settings.model_fields,
        "workload",
        "tenants",
    }
    assert [table[10:-1] for table in TABLES if "measured" in table] == list(settings.Measured.model_fields)


def test_every_key_of_a_pool_is_named():
    section = PAGE.read_text(encoding="utf-8").split("## `[[pools]]`\n")[1].split("\n## ")[0]
    keys = {*settings.PoolTable.model_fields, *OWN_PRICING} - {*Fleet.model_fields}
    assert [key for key in keys if not re.search(rf"[`.]{key}\b", section)] == []
