"""Every hook that a plugin module can implement. Each returns the classes that the module provides."""

from collections.abc import Sequence

import pluggy

from upmrd.plugin.base import (
    Exporter,
    Forecaster,
    JobLog,
    Scheduler,
    SignalSource,
    TariffSource,
    WorkloadSource,
)

hookspec = pluggy.HookspecMarker("upmrd")
hookimpl = pluggy.HookimplMarker("upmrd")


@hookspec
def upmrd_tariff_sources() -> Sequence[type[TariffSource]]:
    """Classes that `source` can name in a `[[tariff]]` part."""
    raise NotImplementedError


@hookspec
def upmrd_workload_sources() -> Sequence[type[WorkloadSource]]:
    """Classes that `source` can name in `[workload]` and `[measured]`."""
    raise NotImplementedError


@hookspec
def upmrd_job_logs() -> Sequence[type[JobLog]]:
    """Classes that `source` can name in `[workload]`."""
    raise NotImplementedError


@hookspec
def upmrd_schedulers() -> Sequence[type[Scheduler]]:
    """Classes that `source` can name in `[workload]`."""
    raise NotImplementedError


@hookspec
def upmrd_forecasters() -> Sequence[type[Forecaster]]:
    """Classes that `workload.forecast` can name."""
    raise NotImplementedError


@hookspec
def upmrd_exporters() -> Sequence[type[Exporter]]:
    """Classes that `name` can name in an `[[exporters]]` entry."""
    raise NotImplementedError


@hookspec
def upmrd_signal_sources() -> Sequence[type[SignalSource]]:
    """Classes that `source` can name in a `[[signals]]` entry."""
    raise NotImplementedError
