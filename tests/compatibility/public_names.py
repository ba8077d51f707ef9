"""Everything that docs/architecture.md calls public, a line for each name.

    python -m tests.compatibility.public_names > public_names.txt

Make the list in a checkout of the release, never of later work.
"""

import inspect
import json
import re
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import get_args, get_type_hints

from pydantic import BaseModel
from typer.main import get_command

from tests.support.api import ask, command, hour, operations, settled_site
from tests.support.documents import leaves
from upmrd.cli.app import app
from upmrd.config.settings import PoolTable, Settings, Workload
from upmrd.model.site import Fleet
from upmrd.model.tenant import Tenant
from upmrd.plugin import Event, hooks
from upmrd.service.metrics.catalogue import METRICS

PLUGIN_MODULES = ("", ".tables", ".terms", ".http", ".testing")
# Settings holds the default pool's tables as the first of its pools.
TABLES = {"": Settings, "site.": Fleet, "workload.": Workload, "tenants.": Tenant, "pools.": PoolTable}
AT = "--at 2026-03-02"
WRITING = (f"plan {AT}", f"compare {AT}", f"backtest {AT}", f"backtest {AT} --vary pricing.policy=none")
PRINTING = (
    f"check {AT}",
    "plugins",
    "card",
    "declare",
    "declare batch",
    "statements",
    f"statements correct batch {AT} --reason Goodwill --key two --reward 1",
    "token create --operator",
    "token list",
    "event list",
    f"event preview {hour(43).isoformat()} {hour(44).isoformat()} 90000",
    f"peak add {hour(43).isoformat()} {hour(44).isoformat()}",
    "peak list",
    "pause",
    "resume",
)


def public_names(folder):
    with settled_site(folder) as site:
        names = {*_commands(get_command(app), "upmrd"), *_routes(site), *_outputs(site, folder)}
    names |= {name for prefix, table in TABLES.items() for name in _settings(table, f"setting {prefix}")}
    names |= {*_plugin_options(), *_plugin_interface()}
    names |= {f"metric {one.name}{{{','.join(one.labels)}}} {one.kind}" for one in METRICS.values()}
    return names | {f"event {kind}" for kind in get_args(get_type_hints(Event)["kind"])}


def _commands(group, words):
    yield f"command {words}"
    arguments = [one for one in group.params if one.param_type_name == "argument"]
    for parameter in group.params:
        spellings = [f"#{arguments.index(parameter) + 1}"] if parameter in arguments else parameter.opts
        yield from (f"command {words} {one} = {parameter.default}" for one in spellings)
    for name, inner in getattr(group, "commands", {}).items():
        yield from _commands(inner, f"{words} {name}")


def _settings(model, prefix):
    for key, field in model.model_fields.items():
        if model is Settings and key == "pools":
            continue
        kinds = (field.annotation, *get_args(field.annotation))
        if table := next(
            (one for one in kinds if isinstance(one, type) and issubclass(one, BaseModel)), None
        ):
            yield from _settings(table, f"{prefix}{key}.")
        elif field.is_required():
            yield f"{prefix}{key}"
        else:
            default = json.dumps(field.get_default(call_default_factory=True), default=str)
            yield from (f"{prefix}{key}", f"{prefix}{key} = {default}")


def _plugin_options():
    for point in entry_points(group="upmrd"):
        for hook, provide in vars(point.load()).items():
            for plugin in provide() if hook in vars(hooks) and hook.startswith("upmrd_") else ():
                yield from _settings(plugin, f"option {plugin.name}.")


def _plugin_interface():
    yield from (f"hook {name}" for name in vars(hooks) if name.startswith("upmrd_"))
    for module in (import_module(f"upmrd.plugin{name}") for name in PLUGIN_MODULES):
        for name in module.__all__:
            yield from _described(f"python {module.__name__}.{name}", getattr(module, name))


def _described(path, value):
    """A name, its arguments with their places and defaults, and likewise the members that upmrd wrote."""
    yield path
    if not getattr(value, "__module__", "").startswith("upmrd"):
        return
    if isinstance(value, type):
        for base in (one for one in value.__mro__ if one.__module__.startswith("upmrd")):
            for name in {*vars(base), *vars(base).get("__annotations__", ())}:
                if name == "__init__" or not name.startswith(("_", "model_")):
                    member = vars(base).get(name)
                    yield from _described(f"{path}.{name}", member if inspect.isfunction(member) else None)
    elif inspect.isfunction(value):
        for place, one in enumerate(inspect.signature(value).parameters.values()):
            argument = f"{path}({one.name}{'' if one.kind == one.KEYWORD_ONLY else f' #{place}'})"
            yield argument
            if one.default is not one.empty:
                yield f"{argument} = {'a function' if callable(one.default) else repr(one.default)}"


def _routes(site):
    schemas = site.client.get("/openapi.json").json()["components"]["schemas"]
    for path in ("/api/v1/events", "/api/v1/corrections"):
        ask(site.operator, "POST", path)
    # Those that remove something come last, so that the others have it to show.
    for (method, path), operation in sorted(operations(site).items(), key=lambda one: one[0][0] == "DELETE"):
        route = f"route {method} {path}"
        yield route
        yield from (f"{route} takes {one['name']}" for one in operation.get("parameters", ()))
        if body := leaves(operation).get("/requestBody/content/application/json/schema/$ref"):
            yield from (f"{route} takes {key}" for key in schemas[body.rpartition("/")[2]]["properties"])
        reply = ask(site.operator, method, path, None if path.endswith("declarations") else "batch")
        if path.endswith(".csv"):
            yield from _columns(f"{route} gives", reply.text)
        elif path.startswith(("/api/", "/healthz", "/readyz")):
            yield from _keys(f"{route} gives", reply.raise_for_status().json())


def _outputs(site, folder):
    (folder / "meter.csv").write_text("time,kwh\n" + "".join(f"{hour(n).isoformat()},1\n" for n in range(24)))
    ask(site.operator, "POST", "/api/v1/events")
    with_paths = {"bill": f"bill {folder}/meter.csv {AT}", "backup": f"backup {folder}/copy"}
    for name, line in ({one: one for one in (*PRINTING, *WRITING)} | with_paths).items():
        with TemporaryDirectory() as out:
            printed = command(site.config, *line.split(), "--json", *["--out", out] * (line in WRITING))
            prefix = "output " + " ".join(re.findall(r"^[a-z]+(?: [a-z]+)?|--vary", name))
            yield from _keys(prefix, json.loads(printed.stdout))
            for file in Path(out).iterdir():
                yield f"{prefix} {file.name}"
                if file.suffix == ".csv" and file.name != "served.csv":
                    yield from _columns(f"{prefix} {file.name}", file.read_text())


def _keys(prefix, document):
    """Entries of a list, and tenants, plugins' options and charges by name, all read `*`."""
    by_name = r"(?<=/)\d+(?=/|$)|(?<=/tenants/).+(?=/)|(?<=/options/)\w+|(?<=peaks_kw/).+"
    for path in leaves(document):
        parts = re.sub(by_name, "*", path).split("/")
        # With its parents, so that a null may become an object.
        yield from (f"{prefix} {'/'.join(parts[:count])}" for count in range(2, len(parts) + 1))


def _columns(prefix, text):
    headings = text.partition("\n")[0].replace('"', "").split(",")
    return (f"{prefix} column {place} {name}" for place, name in enumerate(headings, start=1))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        print(*sorted(public_names(Path(scratch))), sep="\n")
