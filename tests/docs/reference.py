"""The manual's reference tables, made from the code.

`python -m tests.docs.reference` rewrites the table below each `<!--generated:NAME-->` in docs/. NAME is one
of `LISTS`, or else tables of the configuration and bundled plugins, with commas between them.
"""

import json
import pkgutil
import re
import tomllib
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin

import yaml
from fastapi import APIRouter
from pydantic import BaseModel, create_model
from typer.main import get_command

from upmrd.cli.app import app
from upmrd.config.settings import Settings, Workload
from upmrd.model.site import Connection, Fleet
from upmrd.model.tenant import Tenant
from upmrd.plugin import hooks
from upmrd.plugin.tables import TableOptions
from upmrd.plugin.terms import RatchetTerms
from upmrd.service import api
from upmrd.service.api import access
from upmrd.service.api.app import create_app
from upmrd.service.metrics.catalogue import METRICS

ROOT = Path(__file__).parents[2]
PAGES = sorted((ROOT / "docs").glob("*.md"))
MARKED = re.compile(r"^<!--generated:(\S+)-->\n+(?:\|.*\n)*\n*", re.MULTILINE)


def _types_in(annotation):
    yield annotation
    for inner in get_args(annotation):
        yield from _types_in(inner)


def _model_of(field):
    types = (one for one in _types_in(field.annotation) if isinstance(one, type) and not get_origin(one))
    return next((one for one in types if issubclass(one, BaseModel)), None)


def _bundled():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for module in map(import_module, project["entry-points"]["upmrd"].values()):
        for hook in dir(hooks):
            if hook.startswith("upmrd_") and hasattr(module, hook):
                yield from getattr(module, hook)()


PLUGINS = {plugin.name: plugin for plugin in _bundled()}
# `Settings` reads the default pool's tables into `pools`, whose own entries repeat their keys.
SECTIONS = {key: _model_of(field) for key, field in Settings.model_fields.items() if key != "pools"} | {
    "site": create_model("Site", __base__=(Connection, Fleet)),
    "workload": Workload,
    "tenants": Tenant,
}


def _keys(model, prefix="", without=()):
    """A nested table with no description of its own is listed key by key."""
    for key, field in model.model_fields.items():
        if key in without:
            continue
        if not field.description:
            assert _model_of(field), f"describe {prefix}{key} in {model.__name__}"
            yield from _keys(_model_of(field), f"{prefix}{key}.")
            continue
        default = f"`{json.dumps(field.default, default=str, separators=(',', ':'))}`"
        literals = (one for one in _types_in(field.annotation) if get_origin(one) is Literal)
        choices, meaning = [str(one) for literal in literals for one in get_args(literal)], field.description
        is_said = meaning.startswith("As for") or all(one in meaning.lower() for one in choices)
        if len(choices) > 1 and not is_said:
            meaning += f" Takes {', '.join(f'`{one}`' for one in choices)}."
        unset = field.default is None
        yield f"`{prefix}{key}`", "required" if field.is_required() else "" if unset else default, meaning


def _first_sentence(text):
    return re.split(r"(?<=\.) ", " ".join(text.split()))[0]


def _commands():
    yield "Command", "Purpose"
    for name, command in get_command(app).commands.items():
        yield f"`{name}`", _first_sentence(command.help)


def _access_by_route():
    """By the rule that each route depends on. /metrics and the tenant's page check their own callers."""
    rules = {
        access.OPERATOR_READS[0].dependency: "operator",
        access.OPERATOR_WRITES[0].dependency: "operator, write",
        get_args(access.Visitor)[1].dependency: "operator",
        get_args(access.TenantReads)[1].dependency: "tenant",
        get_args(access.TenantWrites)[1].dependency: "tenant, write",
    }
    modules = [import_module(f"{api.__name__}.{one.name}") for one in pkgutil.iter_modules(api.__path__)]
    for router in (one for module in modules for one in vars(module).values() if isinstance(one, APIRouter)):
        for route in router.routes:
            found = [rules[one.call] for one in route.dependant.dependencies if one.call in rules]
            found += ["own page"] * route.path.startswith("/tenant") + ["metrics"] * (
                route.path == "/metrics"
            )
            yield from (((method, route.path), found[0]) for method in route.methods if found)


def _routes():
    yield "Route", "Access", "Purpose"
    who = dict(_access_by_route())
    for path, operations in create_app(None).openapi()["paths"].items():
        for method, operation in operations.items():
            route = method.upper(), path
            yield f"`{' '.join(route)}`", who.get(route, "public"), _first_sentence(operation["description"])


def _metrics():
    yield "Metric", "Meaning"
    for metric in METRICS.values():
        labels = f"{{{','.join(metric.labels)}}}" if metric.labels else ""
        yield f"`{metric.name}{labels}`{' (private)' * metric.private}", metric.help


def _alerts():
    yield "Alert", "Severity", "Means", "What to do"
    for group in yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"]:
        for rule in group["rules"]:
            means = re.sub(r"\{\{ \$labels.*?}}", "NAME", rule["annotations"]["summary"])
            means = re.sub(r"\{\{.*?}}", "N", means.replace("}}W", "}} watts"))
            yield f"`{rule['alert']}`", rule["labels"]["severity"], means, rule["annotations"]["action"]


LISTS = {"commands": _commands, "routes": _routes, "metrics": _metrics, "alerts": _alerts}


def _rows(name):
    if name in LISTS:
        yield from LISTS[name]()
        return
    yield "Key", "Default", "Meaning"
    for part in name.split(","):
        if part in SECTIONS:
            yield from _keys(SECTIONS[part], f"{part}.")
            continue
        plugin = PLUGINS[part]
        inherited = TableOptions.model_fields if issubclass(plugin, TableOptions) and part != "traces" else {}
        yield from _keys(plugin, without=inherited.keys() - plugin.__annotations__.keys())
        if "ratchet" in plugin.model_fields:
            yield from _keys(RatchetTerms, "ratchet.")


def _table(marked):
    heading, *rows = _rows(marked[1])
    lines = [f"| {' | '.join(row)} |" for row in (heading, ["---"] * len(heading), *rows)]
    is_last = marked.end() == len(marked.string)
    return f"<!--generated:{marked[1]}-->\n\n" + "\n".join(lines) + ("\n" if is_last else "\n\n")


def refreshed(text):
    return MARKED.sub(_table, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page.read_text(encoding="utf-8")), encoding="utf-8")
