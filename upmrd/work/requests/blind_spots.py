"""The tenants whose waiting work upmrd cannot see. Their work is not held, and everyone else's still is.

Work that a limit keeps waiting never shows in a load that counts the work that ran, so it would grow late.
Arrivals pay no heed to a limit, but work that ran follows it wherever it goes.
A load that stays at its limit has the limit lifted, and is reported only if a burst follows. Readings that
lag delay this, and it misses workers that stay below their limit while work waits.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from upmrd.config.settings import Pool
from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Floats, Mask
from upmrd.model.site import in_pool
from upmrd.model.times import instant_of
from upmrd.records.limit_watch import GivenLimit, LimitWatch, Suspicion
from upmrd.work.requests.feed import RequestFeed
from upmrd.work.requests.limits import LAG_SECONDS

# Arrivals land this near a limit by chance in under one slot in ten.
_AT_LIMIT_SHARE = 0.02
_SLOTS_AT_LIMIT = 3
# Work that was hidden runs when the limit is lifted, and the load then passes the old limit by this much.
_BURST = 1.1
_MOST_NAMED = 5
_SILENT = (
    "[workload] has no recent data for {}, so that load is forecast, and is neither held nor charged. Mend "
    "the series, have it give 0 when idle, or remove the tenant"
)
_HIDDEN = (
    "the load of {} followed upmrd's own limit, so [workload] seems to count the work that ran, which hides "
    "the work that waits. That work is no longer held. Give [workload] the work that arrives, or set "
    'workload.counts = "served" and give the pending work as [measured.backlog]'
)
_NO_RECENT_BACKLOG = (
    "[measured.backlog] has no recent data for {}, so that work is not held. Mend the series, or have it "
    "give 0 when nothing waits"
)
_NO_BACKLOG = (
    "[workload] counts the work that ran, and nothing shows the work that waits, so none is held. Give the "
    "pending work as [measured.backlog]"
)


@dataclass(frozen=True, eq=False)
class BlindSpots:
    """`unheld` is by tenant."""

    unheld: Mask
    problems: list[str]
    watch: LimitWatch

    def least_machines(self, tenant: str) -> int:
        """With none, a load that counts only what ran would stay at nothing and tell nothing."""
        return int(self.watch.suspicions.get(tenant, Suspicion()).was_at_limit)

    def watching(self, slot_start: int, limits: Mapping[str, GivenLimit]) -> LimitWatch:
        return self.watch.model_copy(update={"given": self.watch.given | {slot_start: dict(limits)}})


def find_blind_spots(
    feed: RequestFeed, recent: LoadHistory, now: datetime, stale_minutes: int, *, is_simulated: bool
) -> BlindSpots:
    """A simulated site is given no limits, so none can hide its work."""
    roster, pool = feed.roster, feed.pool
    stale = 1 + timedelta(minutes=stale_minutes) // recent.slots.step
    silent = _has_none(recent.measured[-stale:])[roster.column_of]
    if not recent.slots.count or (is_simulated and not silent.any()):
        return BlindSpots(np.zeros(len(roster.names), dtype=bool), [], LimitWatch())
    is_new = _has_none(recent.measured)[roster.column_of]
    watch = LimitWatch() if is_simulated else _watched(feed, recent)
    suspicions = [watch.suspicions.get(name, Suspicion()) for name in roster.names]
    hidden = np.array([one.is_proven for one in suspicions])
    # One source gives every load, so one tenant speaks for all, unless another shows that it counts arrivals.
    if any(one.seems_hidden for one in suspicions) and not any(one.is_trusted for one in suspicions):
        hidden = np.isin(roster.names, list(watch.suspicions))
    causes = {_SILENT: silent & ~is_new, _HIDDEN: hidden}
    if pool.derives_arrivals and not is_simulated:
        last = recent.slots.span(recent.slots.count - stale, recent.slots.count)
        causes[_NO_RECENT_BACKLOG] = _has_none(feed.pending(last, now))[roster.column_of] & ~silent
    elif pool.hides_waiting and not is_simulated:
        causes[_NO_BACKLOG] = np.ones_like(silent)
    unheld = np.stack([silent, np.array(list(map(is_lifted, suspicions))), *causes.values()]).any(axis=0)
    problems = [text.format(_named(pool, some)) for text, some in causes.items() if some.any()]
    return BlindSpots(np.asarray(unheld), problems, watch)


def _watched(feed: RequestFeed, recent: LoadHistory) -> LimitWatch:
    """With the limits of the slots that have been booked since weighed against their load."""
    store = feed.store
    assert store
    roster, slots, watch = feed.roster, recent.slots, store.pool(feed.pool.name).notes.limit_watch.read()
    if watch.source != (source := f"{feed.fingerprint('load')} {feed.pool.derives_arrivals} {slots.minutes}"):
        return LimitWatch(source=source)
    booked_until, suspicions = store.journal.booked_until() or 0, dict(watch.suspicions)
    for start, limits in sorted(watch.given.items()):
        row = slots.index(instant_of(start))
        # A fallback's limits are not those that were given.
        if (
            start < booked_until
            and row > 0
            and all(one.mode == "optimised" for _, one in store.slots.decisions_in(start))
        ):
            last_loads, loads = roster.by_tenant(recent.measured[row - 1 : row + 1]).tolist()
            for name, load, last_load in zip(roster.names, loads, last_loads, strict=True):
                is_watched = name in limits and (name in suspicions or limits[name].limit is not None)
                if is_watched and not np.isnan(load + last_load):
                    before = suspicions.get(name, Suspicion())
                    suspicions[name] = weighed(before, limits[name], load, last_load, slots.minutes * 60)
    given = {start: limits for start, limits in watch.given.items() if start >= booked_until}
    return LimitWatch(source=source, given=given, suspicions=suspicions)


def is_lifted(suspicion: Suspicion) -> bool:
    return suspicion.slots_at_limit >= _SLOTS_AT_LIMIT or suspicion.must_run


def weighed(
    before: Suspicion, given: GivenLimit, load: float, last_load: float, slot_seconds: int
) -> Suspicion:
    """After one more slot, which had that `load` under the `given` limit."""
    (limit, expected), count = given, before.slots_at_limit
    is_trusted = before.is_trusted or count < 0
    if before.is_proven or (limit is None) != is_lifted(before):
        return before
    if limit is None:
        if load <= _BURST * before.last_limit:
            return Suspicion(is_trusted=is_trusted)
        if count >= _SLOTS_AT_LIMIT:
            return before._replace(is_proven=True)
        return Suspicion(count, seems_hidden=load > _BURST * expected)
    # Workers take a while to follow a change.
    tolerance = _AT_LIMIT_SHARE * limit + abs(limit - last_load) * LAG_SECONDS / slot_seconds
    if load > limit + tolerance:
        return Suspicion(-_SLOTS_AT_LIMIT, is_trusted=True)
    if load < limit - tolerance:
        return Suspicion(min(count, 0), is_trusted=is_trusted)
    is_telling = limit > 0 and load > 0 and abs(limit - expected) > tolerance
    # Under a limit near the forecast, little can be hidden, and it runs first in the next slot.
    is_deep = expected > _BURST * limit and load + last_load > 0
    return Suspicion(
        count + is_telling, True, limit, is_trusted=is_trusted, must_run=is_deep and not is_trusted
    )


def _has_none(table: Floats) -> Mask:
    return np.asarray(np.isnan(table).all(axis=0))


def _named(pool: Pool, chosen: Mask) -> str:
    first, more = np.flatnonzero(chosen)[:_MOST_NAMED], int(chosen.sum()) - _MOST_NAMED
    listed = ", ".join(repr(in_pool(pool.name, pool.roster.names[number])) for number in first)
    return f"tenant{'s' * (len(first) > 1)} {listed}" + f" and {more:,} more" * (more > 0)
