"""Finding plugins: installed entry points, and single files in the configured folder."""

import importlib.util
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

import pluggy

from upmrd.model.errors import InputError, UpmrdError
from upmrd.model.text import suggestion
from upmrd.plugin import hooks
from upmrd.plugin.base import (
    Exporter,
    Forecaster,
    JobLog,
    Plugin,
    Scheduler,
    SignalSource,
    TariffSource,
    WorkloadSource,
)
from upmrd.plugin_host.guard import Guard

KINDS: dict[str, tuple[str, type[Plugin]]] = {
    "workload": ("upmrd_workload_sources", WorkloadSource),
    "job log": ("upmrd_job_logs", JobLog),
    "scheduler": ("upmrd_schedulers", Scheduler),
    "tariff": ("upmrd_tariff_sources", TariffSource),
    "forecaster": ("upmrd_forecasters", Forecaster),
    "exporter": ("upmrd_exporters", Exporter),
    "signal": ("upmrd_signal_sources", SignalSource),
}
SKIPPED_FILES = ("_", ".", "test_", "conftest")


@dataclass(frozen=True)
class Provided:
    """One plugin class, and the package or file that it came from."""

    kind: str
    plugin: type[Plugin]
    origin: str


@dataclass
class Registry:
    """What loaded, and why the rest did not. One module's failure leaves the others usable."""

    provided: list[Provided] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def clashes(self) -> list[str]:
        """A message for each name that two plugins of one kind claim. Neither can be used."""
        names = dict.fromkeys((entry.kind, entry.plugin.name) for entry in self.provided)
        return [clash for kind, name in names if (clash := self._clash(kind, name))]

    def find(self, kind: str, name: str, or_else: tuple[str, ...] = ()) -> type[Plugin]:
        """Of that kind, or else of the first of the other kinds that has one."""
        of_kind = [entry for one in (kind, *or_else) for entry in self.provided if entry.kind == one]
        matches = [entry for entry in of_kind if entry.plugin.name == name]
        if matches and (clash := self._clash(matches[0].kind, name)):
            raise InputError(clash)
        if not matches:
            hint = suggestion(name, [entry.plugin.name for entry in of_kind])
            failed = "".join(f" Failed to load: {failure}" for failure in self.failures)
            raise InputError(f"no {kind} plugin is called {name!r}; {hint}{failed}")
        return matches[0].plugin

    def _clash(self, kind: str, name: str) -> str | None:
        origins = [entry.origin for entry in self.provided if (entry.kind, entry.plugin.name) == (kind, name)]
        if len(origins) < 2:
            return None
        return f"{' and '.join(origins)} both provide a {kind} plugin {name!r}; rename one"


def discover(folder: Path | None, guard: Guard) -> Registry:
    loaders: list[tuple[str, str, Callable[[], object]]] = [
        (point.name, point.dist.name if point.dist else point.value, point.load)
        for point in entry_points(group="upmrd")
    ]
    for file in sorted(folder.glob("*.py")) if folder else []:
        if not file.name.startswith(SKIPPED_FILES):
            loaders.append((file.name, str(file), partial(_import_file, file)))
    registry = Registry()
    if folder and not folder.is_dir():
        registry.failures.append(f"plugins.folder: {folder} is not a folder; create it or correct the path")
    for name, origin, load in loaders:
        try:
            registry.provided += guard.call(name, partial(_provided_by, load, origin))
        except UpmrdError as error:
            registry.failures.append(str(error))
    return registry


def _import_file(file: Path) -> ModuleType:
    name = f"upmrd_file_plugin_{file.stem}"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _provided_by(load: Callable[[], object], origin: str) -> list[Provided]:
    # A manager for each module, so that a fault is pinned on the module that has it.
    manager = pluggy.PluginManager("upmrd")
    manager.add_hookspecs(hooks)
    module = load()
    _check_hook_names(module, manager)
    manager.register(module)
    provided = []
    for kind, (hook, base) in KINDS.items():
        for answer in getattr(manager.hook, hook)():
            provided += [Provided(kind, plugin, origin) for plugin in _classes_in(answer, hook, base)]
    if not provided:
        raise InputError("provides nothing; return its class from a hook such as upmrd_tariff_sources")
    return provided


def _check_hook_names(module: object, manager: pluggy.PluginManager) -> None:
    """pluggy passes over a hook that is misspelt or unmarked, which would leave its author no clue."""
    known = [hook for hook, _ in KINDS.values()]
    for name in dir(module):
        marks = manager.parse_hookimpl_opts(module, name)
        if marks is None and name in known:
            raise InputError(f"{name} is not marked as a hook; put @hookimpl above it")
        if (
            marks is not None
            and not marks.get("optionalhook")
            and (marks.get("specname") or name) not in known
        ):
            raise InputError(f"{name} is not a hook; {suggestion(name, known)}")


def _classes_in(answer: object, hook: str, base: type[Plugin]) -> list[type[Plugin]]:
    if not isinstance(answer, list | tuple) or not all(
        isinstance(plugin, type) and issubclass(plugin, base) for plugin in answer
    ):
        raise InputError(f"{hook} must return a list of subclasses of {base.__name__}")
    for plugin in answer:
        if not isinstance(getattr(plugin, "name", None), str) or not plugin.name:
            raise InputError(f'{plugin.__name__} has no name; add name = "..." to the class, with no type')
        if inspect.isabstract(plugin):
            raise InputError(f"{plugin.__name__} lacks the method {', '.join(plugin.__abstractmethods__)}")
    return list(answer)
