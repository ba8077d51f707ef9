"""Gathering the snapshot of the site from its sources, its books and what has been agreed."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from upmrd.books.accountant import Accountant
from upmrd.control.scenarios import LEAST_HOURS_AHEAD
from upmrd.control.snapshot import PoolSnapshot, Snapshot
from upmrd.forecast.history import LoadHistory
from upmrd.model.errors import SourceError
from upmrd.sources.feeds import Feeds
from upmrd.state.agreements import Agreements
from upmrd.state.site_state import SiteState


def present_state(
    feeds: Feeds, accountant: Accountant, loads: Sequence[LoadHistory], now: datetime
) -> SiteState:
    """As of the current slot. Raises SourceError if any pool's load is too stale to tell."""
    stale = timedelta(minutes=feeds.settings.control.stale_minutes)
    for feed, load in zip(feeds.pools, loads, strict=True):
        fresh_until = load.fresh_until or (load.slots.end if feed.pool.workload.forecast == "given" else None)
        if fresh_until is None or load.slots.end - fresh_until > stale:
            since = f"since {load.slots.label(load.slots.index(fresh_until))}" if fresh_until else "at all"
            whose = f" of pool {feed.pool.name}" * feeds.settings.is_pooled
            problem = f"the load{whose} is stale: there is no data {since} (control.stale_minutes)"
            if feeds.sources.health[label := feed.sources.labels("workload")[0]].up:
                feeds.sources.mark_down(label, problem)
            raise SourceError(problem)
    return accountant.projected(loads, now)


def take_snapshot(
    feeds: Feeds,
    agreements: Agreements,
    accountant: Accountant,
    loads: Sequence[LoadHistory],
    now: datetime,
    until: datetime | None,
) -> Snapshot:
    state, slot = present_state(feeds, accountant, loads, now), agreements.slot_at(now)
    agreed = [one.agreed(slot) for one in agreements.pools.values()]
    states = [state.pool(name, fleet) for name, fleet in feeds.settings.fleets.items()]
    due_slots = max(len(one.backlog.due_by_slot(state.booked_until, slot.minutes * 60)) for one in states)
    longest_hours = max(due_slots * slot.hours, *(one.terms.deadline_hours.max() for one in agreed))
    hours = max(longest_hours + max(one.work.hours_past_deadline for one in feeds.pools), LEAST_HOURS_AHEAD)
    slots = slot.span(0, round(hours / slot.hours))
    in_force = agreements.in_force(slots)
    tariffs = [accountant.tariff(state, in_force.cycle, now)]
    while (end := tariffs[-1].slots.end) < slots.end:
        if (after := agreements.cycle_at(end)).step != slot.step:
            break
        tariffs.append(accountant.tariff(state, after, now))
    pools = []
    for number, (feed, terms, own, load) in enumerate(zip(feeds.pools, agreed, states, loads, strict=True)):
        ahead, work = feed.load.ahead(load, slots, now), feed.work.observe(load, slots, now)
        pools.append(PoolSnapshot(number, feed.pool, slots, terms, own, load, ahead, work))
    other = feeds.other_load.around(loads, slots.count)
    return Snapshot(feeds.settings, slots, in_force, state, tuple(tariffs), tuple(pools), other, until)
