"""`upmrd plugins`: list what is installed, and start a new plugin."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.cli.options import DEFAULT_CONFIG, Config, Json, read_config
from upmrd.cli.output import answer, print_warnings
from upmrd.cli.progress import progress

if TYPE_CHECKING:
    from upmrd.config.settings import PluginSettings
    from upmrd.plugin_host.registry import Registry

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def plugins(invocation: typer.Context, config: Config = DEFAULT_CONFIG, as_json: Json = False) -> None:
    """List the plugins, and any that failed to load. With --json, their options too."""
    invocation.obj = config
    if invocation.invoked_subcommand:
        return
    from upmrd.records.listings import PluginListing
    from upmrd.report.parts import columns_text

    with progress("Loading plugins"):
        registry = _discover(_settings(config))
    entries = sorted(map(PluginListing.of, registry.provided), key=lambda entry: (entry.kind, entry.name))
    failures = registry.failures + registry.clashes
    print_warnings(f"not loaded: {failure}" for failure in failures)
    rows = [[entry.kind, entry.name, Path(entry.origin).name, entry.summary] for entry in entries]
    text = columns_text(["Kind", "Name", "Origin", "Summary"], rows, 4)
    answer({"plugins": entries, "failures": failures}, as_json, text)


@app.command()
def new(
    invocation: typer.Context,
    name: Annotated[str, typer.Argument(metavar="NAME", help="What the configuration will call it.")],
    config: Config = DEFAULT_CONFIG,
) -> None:
    """Write a working tariff plugin and its test in the plugin folder."""
    from upmrd.cli.scaffold import write_tariff_plugin

    if config == DEFAULT_CONFIG and isinstance(invocation.obj, Path):
        config = invocation.obj
    settings = _settings(config)
    with progress("Loading plugins"):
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

    if config == DEFAULT_CONFIG and not config.exists():
        return PluginSettings()
    faults = ConfigFaults(config)
    return faults.require(plugin_settings(read_config(config), faults))


def _discover(settings: "PluginSettings") -> "Registry":
    from upmrd.plugin_host.guard import Guard
    from upmrd.plugin_host.registry import discover

    return discover(settings.folder, Guard(settings.timeout_seconds))
