"""Reading the configuration and having a child check it, at start-up and on SIGHUP."""

import os
from pathlib import Path

from upmrd.config.faults import ConfigFaults
from upmrd.config.file import read_config_file
from upmrd.plugin_host.configure import plugin_settings
from upmrd.service.runtime import Runtime
from upmrd.service.workers.process import WorkerProcess
from upmrd.service.workers.tasks import AcceptedConfig

_SOURCE_TABLES = ("workload", "pools", "tariff", "measured", "solar", "carbon")
_CHECKING_SECONDS = 120


def load(
    path: Path, child: WorkerProcess, simulated: bool, running: AcceptedConfig | None = None
) -> AcceptedConfig:
    file = read_config_file(path, os.environ)
    configuration: AcceptedConfig = child.call(
        "configure",
        file,
        running.settings.daemon if running else None,
        simulated,
        plugin_seconds=plugin_settings(file, ConfigFaults(path)).timeout_seconds,
        solve_seconds=_CHECKING_SECONDS,
    )
    return configuration


def load_again(runtime: Runtime, child: WorkerProcess) -> AcceptedConfig:
    """Sources are tried only if their tables changed, so that bad data cannot block a change of token."""
    old = runtime.configuration
    new = load(old.file.path, child, runtime.clock.file is not None, old)
    if any(new.file.tables.get(name) != old.file.tables.get(name) for name in _SOURCE_TABLES):
        child.call("try_sources", runtime.now(), **new.limits)
    return new
