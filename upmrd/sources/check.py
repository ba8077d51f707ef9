"""Trying every source of a configuration, and saying in a line what each one holds."""

from collections.abc import Callable
from datetime import datetime
from functools import partial

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError, SourceError, UpmrdError
from upmrd.model.slots import Slots
from upmrd.sources.feeds import Feeds
from upmrd.sources.warnings import input_warnings


def check_sources(
    feeds: Feeds, cycle: Slots, now: datetime, *, from_start: bool
) -> tuple[dict[str, str], list[UpmrdError]]:
    """What each source holds, and the failures. One failure does not hide the others."""
    moment = min(now, cycle.start) if from_start else now
    requests: list[Floats] = []
    checks: dict[str, Callable[[], str]] = {
        "workload": partial(_workload, feeds, cycle, moment, requests.append),
        "tariff": partial(_tariff, feeds, cycle, now),
    }
    if feeds.sources.has_scheduler:
        checks["scheduler"] = partial(_scheduler, feeds, now)
    for name in feeds.meters:
        checks[f"measured.{name}"] = partial(_measured, feeds, name, cycle, moment)
    findings, failures = {}, []
    for source, check in checks.items():
        try:
            findings[source] = check()
        except UpmrdError as error:
            failures.append(error)
    if not {"workload", "tariff"} - findings.keys():
        for warning in input_warnings(feeds, feeds.tariffs.tariff(cycle, now), requests[0], moment):
            feeds.sources.warn(warning)
    if exporters := feeds.sources.labels("exporter"):
        findings["exporters"] = f"{', '.join(exporters)} (configured, not tried)"
    return findings, failures


def _workload(feeds: Feeds, cycle: Slots, now: datetime, keep: Callable[[Floats], None]) -> str:
    load, site = feeds.load.for_cycle(cycle, now, strict=False), feeds.settings.site
    keep(requests := feeds.roster.total(load.series))
    busiest = site.busy_machines(requests, cycle.hours).max()
    if busiest > site.machines:
        feeds.sources.warn(
            f"the busiest slot needs more than site.machines ({site.machines:,}) unless work is held"
        )
    basis = f"generated, {load.basis}" if feeds.sources.load_is_generated else load.basis
    basis += ", from served work and the backlog" * feeds.settings.derives_arrivals
    return (
        f"{len(feeds.roster.names):,} tenants, {requests.sum():,.0f} {feeds.settings.pricing.unit_name} "
        f"({basis}); the busiest slot needs {np.ceil(busiest):,.0f} machines"
    )


def _scheduler(feeds: Feeds, now: datetime) -> str:
    if problems := feeds.sources.scheduler_problems(now):
        text = "\n  ".join(
            [f"workload {feeds.sources.labels('workload')[0]}: is not set up to hold jobs", *problems]
        )
        if not feeds.settings.daemon.shadow:
            raise SourceError(text)
        feeds.sources.warn(text)
    queue = feeds.sources.job_queue(now)
    running, gated = sum(job.started_at is not None for job in queue), sum(job.gated for job in queue)
    return f"{running:,} jobs are running and {len(queue) - running:,} waiting, {gated:,} of them for upmrd"


def _tariff(feeds: Feeds, cycle: Slots, now: datetime) -> str:
    tariff = feeds.tariffs.tariff(cycle, now)
    names = ", ".join(charge.name for charge in (*tariff.charges, *tariff.coincident))
    prices = tariff.price_per_kwh
    forecast = int(tariff.forecast_slots.sum())
    low, high = f"{prices.min():.5g}", f"{prices.max():.5g}"
    span = f"at {low}" if low == high else f"from {low} to {high}"
    unknown = f", forecast in {forecast:,} slots" if forecast else ""
    return f"{names}; energy {span} {feeds.calendar.currency} a kWh{unknown}"


def _measured(feeds: Feeds, name: str, cycle: Slots, now: datetime) -> str:
    stop = cycle.index(now)
    day = cycle.span(stop - 1440 // cycle.minutes, stop)
    values = feeds.read_meter(name, day, now)
    present = int((~np.isnan(values).all(axis=1)).sum())
    if not present:
        raise InputError(
            f"measured.{name}: no data in the day before {day.label(day.count)}; check its source"
        )
    return f"data for {present} of the last {day.count} slots"
