"""Choosing between requests and jobs."""

from typing import Any

from upmrd.config.settings import Settings
from upmrd.model.problem import Roster
from upmrd.plugin_host.sources import Sources
from upmrd.state.settings import BookedSettings
from upmrd.store.store import Store
from upmrd.work.interface import Work
from upmrd.work.jobs.feed import JobFeed, JobSupply
from upmrd.work.jobs.work import Jobs
from upmrd.work.requests.feed import RequestFeed
from upmrd.work.requests.work import Requests


def choose_work(
    settings: Settings,
    sources: Sources,
    roster: Roster,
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
        return Jobs(
            settings, sources, JobFeed(settings, sources, roster, store, supply), is_simulated=is_simulated
        )
    return Requests(
        RequestFeed(settings, sources, roster, store, absent_ok=absent_ok, is_live=is_live),
        is_simulated=is_simulated,
    )


def booked_kind(settings: BookedSettings) -> type[Work[Any]]:
    """The kind that the site had when a slot was booked."""
    return Jobs if settings.has_jobs else Requests
