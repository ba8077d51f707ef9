"""Revisions so large that a broken source is the likelier cause. They wait for the operator's answer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.errors import NotFoundError
from upmrd.model.site import DEFAULT_POOL
from upmrd.model.slots import Slots
from upmrd.model.times import seconds_of, unix
from upmrd.records.revisions import LargeChange, WaitingRevision
from upmrd.state.facts import slots_of
from upmrd.state.settings import BookedSettings, Kind
from upmrd.store.store import Store

# Of what any one day had booked. Late data only adds, so it takes far more of a rise to be doubted.
_LARGE_FALL, _LARGE_RISE = 0.25, 1.0
_DAY_SECONDS = 86_400
_MOST_SHOWN = 20


@dataclass(frozen=True, eq=False)
class Revision:
    """One source's `fresh` readings of booked slots, and where they fill a gap or replace a `stored` one."""

    kind: Kind
    slots: Slots
    settings: BookedSettings
    stored: Floats
    fresh: Floats
    fills: Mask
    replaces: Mask


def what_must_wait(store: Store, revisions: Sequence[Revision]) -> WaitingRevision:
    changes = [change for one in revisions for change in _large_changes(store, one)]
    changes.sort(key=lambda one: -abs(one.revised - one.booked))
    until = max((seconds_of(one.end) for one in changes), default=0)
    return WaitingRevision(count=len(changes), changes=changes[:_MOST_SHOWN], until=until)


def answer_revision(store: Store, *, accept: bool) -> WaitingRevision:
    """An acceptance is of these figures only. A rejection makes the readings up to their end final."""
    with store.transaction():
        if not (waiting := store.notes.waiting_revision.read()).count:
            raise NotFoundError("no revision is waiting")
        if accept:
            store.notes.accepted_revision.save(waiting)
        else:
            store.notes.kept_until.save(waiting.until)
        store.notes.entries.save(store.notes.entries.read() + 1)
    return waiting


def _large_changes(store: Store, revision: Revision) -> Iterator[LargeChange]:
    pool, name = revision.settings.pools.get(revision.kind.pool or ""), revision.kind.name
    charged = "served" if pool and pool.has_jobs else "load"
    if name not in (charged, "held", "power") or not revision.replaces.any():
        return
    moved = np.where(revision.replaces & (revision.stored > 0), revision.fresh - revision.stored, 0.0)
    booked, change = _by_day(store, revision, moved)
    tenants = dict(zip(pool.roster.column_of.tolist(), pool.roster.names, strict=True)) if pool else {}
    crumb = 1e-9 * booked.max(axis=0)
    for column in np.flatnonzero((-change > _LARGE_FALL * booked + crumb).any(axis=0)).tolist():
        yield _described(revision, moved, [column], tenants.get(column))
    if name == "load" and (change.sum(axis=1) > _LARGE_RISE * booked.sum(axis=1) + crumb.sum()).any():
        yield _described(revision, moved, list(tenants), None)


def _by_day(store: Store, revision: Revision, moved: Floats) -> tuple[Floats, Floats]:
    """What was booked and what would change, in each 24 hours that overlap the revision."""
    slots, start = revision.slots, unix(revision.slots.start)
    runs = store.journal.booked_runs(start - _DAY_SECONDS, unix(slots.end) + _DAY_SECONDS)
    around = slots_of(next(run for run in runs if run.start <= start < run.stop), slots.timezone)
    booked = np.abs(np.nan_to_num(store.journal.readings(revision.kind.stored, around, moved.shape[1])))
    change, first = np.zeros_like(booked), around.index(slots.start)
    change[first : first + slots.count] = moved
    day = min(1440 // slots.minutes, around.count)
    sums = np.pad(np.stack([booked, change]).cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    booked, change = sums[:, day:] - sums[:, :-day]
    return booked, change


def _described(revision: Revision, moved: Floats, columns: list[int], tenant: str | None) -> LargeChange:
    moved, stored = moved[:, columns], revision.stored[:, columns]
    rows, booked = np.flatnonzero(moved.any(axis=1)).tolist(), float(stored[moved != 0].sum())
    start, end = revision.slots.label(rows[0]), revision.slots.label(rows[-1] + 1)
    revised = max(booked + float(moved.sum()), 0.0)
    name, pool = revision.kind.name, None if revision.kind.pool == DEFAULT_POOL else revision.kind.pool
    return LargeChange(
        reading=name, pool=pool, tenant=tenant, start=start, end=end, booked=booked, revised=revised
    )
