"""Gathering the snapshot of the site from its sources, its books and what has been agreed."""

from datetime import datetime, timedelta
from typing import Any

from upmrd.books.accountant import Accountant
from upmrd.control.scenarios import LEAST_HOURS_AHEAD
from upmrd.control.snapshot import Snapshot
from upmrd.forecast.history import LoadHistory
from upmrd.model.errors import SourceError
from upmrd.sources.feeds import Feeds
from upmrd.state.agreements import Agreements
from upmrd.state.site_state import SiteState


def present_state(feeds: Feeds, accountant: Accountant, load: LoadHistory, now: datetime) -> SiteState:
    """As of the current slot. Raises SourceError if the load is too stale to tell."""
    stale = timedelta(minutes=feeds.settings.control.stale_minutes)
    fresh_until = load.fresh_until or (load.slots.end if feeds.load_is_given else None)
    if fresh_until is None or load.slots.end - fresh_until > stale:
        since = f"since {load.slots.label(load.slots.index(fresh_until))}" if fresh_until else "at all"
        problem = f"the load is stale: there is no data {since} (control.stale_minutes)"
        if feeds.sources.health[label := feeds.sources.labels("workload")[0]].up:
            feeds.sources.mark_down(label, problem)
        raise SourceError(problem)
    return accountant.projected(load, now)


def take_snapshot(
    feeds: Feeds,
    agreements: Agreements,
    accountant: Accountant,
    load: LoadHistory,
    now: datetime,
    until: datetime | None,
) -> Snapshot[Any]:
    state, slot = present_state(feeds, accountant, load, now), agreements.slot_at(now)
    due = state.backlog.due_by_slot(state.booked_until, slot.minutes * 60)
    longest_hours = max(agreements.terms(slot).deadline_hours.max(), len(due) * slot.hours)
    hours = max(longest_hours + feeds.work.hours_past_deadline, LEAST_HOURS_AHEAD)
    slots = slot.span(0, round(hours / slot.hours))
    in_force = agreements.in_force(slots)
    tariffs = [accountant.tariff(state, in_force.cycle, now)]
    while (end := tariffs[-1].slots.end) < slots.end and (
        after := agreements.cycle_at(end)
    ).step == slot.step:
        tariffs.append(accountant.tariff(state, after, now))
    return Snapshot(
        settings=feeds.settings,
        roster=feeds.roster,
        slots=slots,
        in_force=in_force,
        state=state,
        tariffs=tuple(tariffs),
        load=load,
        load_ahead=feeds.load.ahead(load, slots, now),
        other=feeds.other_load.around(load.slots, load.measured, slots.count),
        work=feeds.work.observe(load, slots, now),
        until=until,
    )
