"""`upmrd plugins`: list what is installed, and start a new plugin."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.cli import common

if TYPE_CHECKING:
    from upmrd.config.settings import PluginSettings
    from upmrd.plugin_host.registry import Provided, Registry
    from upmrd.records.listings import PluginListing

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def plugins(
    invocation: typer.Context, config: common.Config = common.DEFAULT_CONFIG, as_json: common.Json = False
) -> None:
    """List the plugins, and any that failed to load. With --json, their options too."""
    invocation.obj = config
    if invocation.invoked_subcommand:
        return
    from upmrd.report.parts import columns_text

    with common.progress("Loading plugins"):
        registry = _discover(_settings(config))
    entries = [_described(entry) for entry in registry.provided]
    entries.sort(key=lambda entry: (entry.kind, entry.name))
    failures = registry.failures + registry.clashes
    common.print_warnings(f"not loaded: {failure}" for failure in failures)
    if as_json:
        common.print_json({"plugins": entries, "failures": failures})
        return
    rows = [[entry.kind, entry.name, Path(entry.origin).name, entry.summary] for entry in entries]
    print(columns_text(["Kind", "Name", "Origin", "Summary"], rows, 4))


@app.command()
def new(
    invocation: typer.Context,
    name: Annotated[str, typer.Argument(metavar="NAME", help="What the configuration will call it.")],
    config: common.Config = common.DEFAULT_CONFIG,
) -> None:
    """Write a working tariff plugin and its test in the plugin folder."""
    from upmrd.cli.scaffold import write_tariff_plugin

    if config == common.DEFAULT_CONFIG and isinstance(invocation.obj, Path):
        config = invocation.obj
    settings = _settings(config)
    with common.progress("Loading plugins"):
        taken = [entry.plugin.name for entry in _discover(settings).provided if entry.kind == "tariff"]
    plugin, test = write_tariff_plugin(name, settings.folder or config.parent / "plugins", taken)
    folder_table = "" if settings.folder else '[plugins]\nfolder = "plugins"\n\n'
    print(
        f"Wrote {plugin} and {test}. Test it with `pytest {test}`.\n"
        f"To use it, put this in {config}; tariff parts add up, so remove any that it replaces:\n\n"
        f'{folder_table}[[tariff]]\nsource = "{name}"'
    )


def _settings(config: Path) -> "PluginSettings":
    from upmrd.config.faults import ConfigFaults
    from upmrd.config.settings import PluginSettings
    from upmrd.plugin_host.configure import plugin_settings

    if config == common.DEFAULT_CONFIG and not config.exists():
        return PluginSettings()
    faults = ConfigFaults(config)
    settings = plugin_settings(common.read_config(config), faults)
    faults.raise_any()
    return settings


def _discover(settings: "PluginSettings") -> "Registry":
    from upmrd.plugin_host.guard import Guard
    from upmrd.plugin_host.registry import discover

    return discover(settings.folder, Guard(settings.timeout_seconds))


def _described(entry: "Provided") -> "PluginListing":
    from upmrd.records.listings import OptionListing, PluginListing

    return PluginListing(
        kind=entry.kind,
        name=entry.plugin.name,
        origin=entry.origin,
        summary=(entry.plugin.__doc__ or "").strip().partition("\n")[0],
        options={
            name: OptionListing(required=field.is_required(), description=field.description or "")
            for name, field in entry.plugin.model_fields.items()
        },
    )
