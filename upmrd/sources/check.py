"""Trying every source of a configuration, and saying in a line what each one holds."""

from collections.abc import Callable
from datetime import datetime
from functools import partial

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.errors import InputError, SourceError, UpmrdError
from upmrd.model.site import in_pool
from upmrd.model.slots import Slots
from upmrd.plugin_host.sources import Sources
from upmrd.sources.feeds import Feeds
from upmrd.sources.pool import PoolFeed
from upmrd.sources.warnings import input_warnings
from upmrd.tariffs.signals import announced


def check_sources(
    feeds: Feeds, cycle: Slots, now: datetime, *, from_start: bool
) -> tuple[dict[str, str], list[UpmrdError]]:
    """What each source holds, and the failures. One failure does not hide the others."""
    moment = min(now, cycle.start) if from_start else now
    requests: list[Floats] = []
    checks: dict[str, Callable[[], str]] = {
        in_pool(one.pool.name, "workload"): partial(_workload, one, cycle, moment, requests.append)
        for one in feeds.pools
    }
    checks["tariff"] = partial(_tariff, feeds, cycle, now)
    for label in feeds.sources.signal_labels("tariff"):
        checks[f"{label} events"] = partial(_events, feeds.sources, label, now)
    for one in feeds.pools:
        if one.sources.has_scheduler:
            checks[in_pool(one.pool.name, "scheduler")] = partial(
                _scheduler, one.sources, now, shadow=feeds.settings.daemon.shadow
            )
        for name in one.meters:
            label = in_pool(one.pool.name, f"measured.{name}")
            checks[label] = partial(_measured, label, partial(one.read, name), cycle, moment)
    for meter in feeds.meters.values():
        checks[meter.role] = partial(_measured, meter.role, meter.read, cycle, moment)
    for weather in (feeds.solar, feeds.carbon):
        if weather and (told := weather.told) and told is not weather.meter:
            checks[told.role] = partial(_measured, told.role, told.read, cycle, moment, ahead=True)
    findings, failures = {}, []
    for source, check in checks.items():
        try:
            findings[source] = check()
        except UpmrdError as error:
            failures.append(error)
    if "tariff" in findings and len(requests) == len(feeds.pools):
        for warning in input_warnings(feeds, feeds.tariffs.tariff(cycle, now), requests, moment):
            feeds.sources.warn(warning)
    # A second client could take a message that is meant for the daemon.
    untried = {"exporters": feeds.sources.labels("exporter"), "signals": feeds.sources.labels("signals")}
    findings |= {
        key: f"{', '.join(labels)} (configured, not tried)" for key, labels in untried.items() if labels
    }
    return findings, failures


def _events(sources: Sources, label: str, now: datetime) -> str:
    events = sources.grid_events(label, now)
    return f"{len(events):,} listed, {len(announced(events, now)):,} of them announced by now"


def _workload(feed: PoolFeed, cycle: Slots, now: datetime, keep: Callable[[Floats], None]) -> str:
    load, pool = feed.load.for_cycle(cycle, now, strict=False), feed.pool
    keep(requests := pool.roster.total(load.series))
    busiest = pool.fleet.busy_machines(requests, cycle.hours).max()
    if busiest > pool.fleet.machines:
        feed.sources.warn(
            f"the busiest slot needs more than {pool.key('site.machines')} ({pool.fleet.machines:,}) "
            "unless work is held"
        )
    basis = f"generated, {load.basis}" if feed.sources.load_is_generated else load.basis
    basis += ", from served work and the backlog" * pool.derives_arrivals
    return (
        f"{len(pool.tenants):,} tenants, {requests.sum():,.0f} {pool.pricing.unit_name} "
        f"({basis}); the busiest slot needs {np.ceil(busiest):,.0f} machines"
    )


def _scheduler(sources: Sources, now: datetime, *, shadow: bool) -> str:
    if problems := sources.scheduler_problems(now):
        text = "\n  ".join(
            [f"workload {sources.labels('workload')[0]}: is not set up to hold jobs", *problems]
        )
        if not shadow:
            raise SourceError(text)
        sources.warn(text)
    queue = sources.job_queue(now)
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


def _measured(
    label: str, read: Callable[[Slots, datetime], Floats], cycle: Slots, now: datetime, *, ahead: bool = False
) -> str:
    count, slot = 1440 // cycle.minutes, cycle.slot_at(now)
    values = read(slot.span(0, count) if ahead else slot.span(-count, 0), now)
    if not (present := int((~np.isnan(values.reshape(count, -1)).all(axis=1)).sum())):
        raise InputError(
            f"{label}: no data in the day {'after' if ahead else 'before'} {slot.label(0)}; check its source"
        )
    return f"data for {present} of the {'next' if ahead else 'last'} {count} slots"
