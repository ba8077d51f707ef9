"""Choosing between requests and jobs."""

from typing import Any

from upmrd.config.settings import Pool, Settings
from upmrd.plugin_host.sources import Sources
from upmrd.state.settings import BookedPool
from upmrd.store.store import Store
from upmrd.work.interface import Work
from upmrd.work.jobs.feed import JobFeed, JobSupply
from upmrd.work.jobs.shadow import ShadowScheduler
from upmrd.work.jobs.work import Jobs
from upmrd.work.requests.feed import RequestFeed
from upmrd.work.requests.work import Requests


def choose_work(
    settings: Settings,
    pool: Pool,
    sources: Sources,
    store: Store | None,
    scheduler: JobSupply | None,
    *,
    is_simulated: bool,
    is_live: bool,
    absent_ok: bool,
) -> Work[Any]:
    """A simulated `scheduler` stands in for the source's own."""
    if sources.has_jobs:
        supply = sources if sources.has_scheduler else scheduler
        if store and sources.has_scheduler and settings.daemon.shadow:
            supply = ShadowScheduler(sources, store.pool(pool.name))
        return Jobs(pool, sources, JobFeed(pool, sources, store, supply), is_simulated=is_simulated)
    feed = RequestFeed(pool, sources, store, absent_ok=absent_ok, is_live=is_live)
    return Requests(feed, settings.control.stale_minutes, is_simulated=is_simulated)


def booked_kind(settings: BookedPool) -> type[Work[Any]]:
    """The kind that the pool had when a slot was booked."""
    return Jobs if settings.has_jobs else Requests
