"""The work before a scheduler's own history. It shapes forecasts and offers, and is never charged."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from upmrd.config.settings import Pool
from upmrd.model.errors import InputError
from upmrd.model.jobs import ENDLESS_SECONDS, Job, is_endless, ready_at
from upmrd.model.slots import Slots
from upmrd.model.times import instant_of
from upmrd.plugin.base import LoadRequest
from upmrd.plugin_host.bind import EARLIER_WORK
from upmrd.plugin_host.sources import Sources
from upmrd.work.interface import check_size
from upmrd.work.jobs.coverage import Coverage
from upmrd.work.jobs.readings import job_work, series_of
from upmrd.work.jobs.simulated_scheduler import as_scheduled
from upmrd.work.jobs.waits import Waits

_CRUMB = 1e-6


def earlier_jobs(
    pool: Pool, sources: Sources, known: Sequence[Job], start: float, end: float, now: datetime
) -> list[Job]:
    """What ran from `start` to `end`, less the `known` jobs that the scheduler still shows of that time."""
    count = int((end - start) // 3600)
    hours = Slots(instant_of(int(end - end % 3600) - 3600 * count), count, 60, "UTC")
    return (_logged if sources.is_job_log(EARLIER_WORK) else _counted)(pool, sources, known, hours, now)


def _logged(pool: Pool, sources: Sources, known: Sequence[Job], hours: Slots, now: datetime) -> list[Job]:
    log, start, end = sorted(sources.job_log(now, EARLIER_WORK), key=ready_at), *hours.edges[[0, -1]]
    if log:
        covered = Coverage.of(log)
        log = [job for job in log if ready_at(job) >= covered.start]
        for doubt in covered.doubts():
            sources.warn(f"{pool.key(EARLIER_WORK)}: {doubt}")
    if any(job.started_at is None for job in log):
        log = as_scheduled(log, pool.fleet.machines)
    # A log may give other ids, so the same account and second also make it the same job.
    shown = {(job.account, int(job.submitted_at)) for job in known}
    jobs = [
        replace(job, run_seconds=min(job.run_seconds or 0.0, end - (job.started_at or 0.0)))
        for job in log
        if start <= (job.started_at or 0.0) < end and (job.account, int(job.submitted_at)) not in shown
    ]
    if not any(start <= job.submitted_at < end for job in log):
        raise _none(pool, hours)
    return jobs


def _counted(pool: Pool, sources: Sources, known: Sequence[Job], hours: Slots, now: datetime) -> list[Job]:
    check_size(hours, columns := pool.roster.columns)
    busy = sources.series(
        EARLIER_WORK, LoadRequest(columns, hours, "machines", "machines"), now, absent_ok=True
    )
    if np.isnan(busy).all():
        raise _none(pool, hours)
    sources.warn(
        f"{pool.key(EARLIER_WORK)} shows busy machines and no jobs, so the jobs of that time are "
        "estimated: each rise is one job, which lasts until the load falls again, or for a day at most"
    )
    services = [job for job in known if is_endless(job)]
    shown, shown_services = (
        job_work(some, Waits(), hours, columns, now.timestamp())["served"] for some in (known, services)
    )
    # Today's services have mostly replaced others like them.
    running = [job for job in services if job.run_seconds is None]
    today = np.bincount(series_of(running, columns), [job.machines for job in running], len(columns) + 1)
    unseen = (np.nan_to_num(busy) - shown).clip(0)
    replaced = np.minimum(unseen, (today[:-1] - shown_services).clip(0))
    edges = hours.edges.tolist()
    found = [
        (column, limit, *layer)
        for limit, table in ((ENDLESS_SECONDS, replaced), (None, unseen - replaced))
        for column, levels in zip(columns, table.T.tolist(), strict=True)
        for day in range(0, hours.count, 24)
        for layer in _layers(edges[day : day + 25], levels[day : day + 24])
    ]
    return [
        Job(f"earlier {number}", column, machines, came, came, limit, came, ended - came)
        for number, (column, limit, came, ended, machines) in enumerate(found)
    ]


def _layers(edges: list[float], levels: list[float]) -> Iterator[tuple[float, float, float]]:
    """The last to come is the first to end, so steady load is one long job that no hold can move."""
    stack: list[tuple[float, float]] = []
    height = 0.0
    for edge, level in zip(edges, [*levels, 0.0], strict=True):
        while stack and height - level > _CRUMB:
            came, floor = stack.pop()
            yield came, edge, height - max(floor, level)
            if level - floor > _CRUMB:
                stack.append((came, floor))
            height = max(floor, level)
        if level - height > _CRUMB:
            stack.append((edge, height))
            height = level


def _none(pool: Pool, hours: Slots) -> InputError:
    return InputError(
        f"{pool.key(EARLIER_WORK)}: has no work from {hours.label(0)} to {hours.label(hours.count)}; "
        "give it those weeks, or remove the table"
    )
