"""One round: from the scheduler's queue to orders for it. The daemon and the backtest both run this."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from typing import Protocol

from upmrd.config.settings import ControlSettings
from upmrd.dispatcher.timing import Timing
from upmrd.model.jobs import Hold, HoldOrders, Job
from upmrd.model.times import local_time
from upmrd.records.jobs import HoldGuide
from upmrd.store.state import Store

Key = tuple[str, float]

# A job is released this long before its deadline, as a round can be slow.
_MARGIN_SECONDS = 60
# A round must stay short, so it times and releases only so many. The next carries on.
_MOST_TIMED, _MOST_RELEASED = 200, 2000
# Like jobs are timed together, up to this share of the fleet.
_BATCH_SHARE = 0.02
_REMEMBERED_SECONDS = 86_400


class Gate(Protocol):
    def job_queue(self, now: datetime) -> Sequence[Job]: ...

    def hold_jobs(self, orders: HoldOrders, now: datetime) -> None: ...


class Dispatcher:
    """Holds are stored before they are ordered, so a new dispatcher carries on where the last one stopped."""

    def __init__(self, store: Store, control: ControlSettings, now: float) -> None:
        self._store, self._control = store, control
        self._holds = {hold.key: hold for hold in store.holds.since(now - _REMEMBERED_SECONDS)}
        self._guide: HoldGuide | None = None
        self._to_time_again: set[Key] = set()
        self._shut_until, self._failing_since = -math.inf, math.inf
        self.is_behind = False
        """Whether the last round left jobs for the next."""

    @property
    def next_release(self) -> float:
        return min((one.until for one in self._holds.values() if one.released_at is None), default=math.inf)

    def round(self, scheduler: Gate, now: datetime) -> None:
        orders = self._orders(scheduler.job_queue(now), now.timestamp())
        self._failing_since = min(self._failing_since, now.timestamp())
        scheduler.hold_jobs(orders, now)
        self._shut_until, self._failing_since = now.timestamp() + orders.lease_seconds, math.inf

    def _orders(self, queue: Sequence[Job], now: float) -> HoldOrders:
        guide, gated = self._usable_guide(now), {job.key: job for job in queue if job.gated}
        holds = {key: hold for key, hold in self._holds.items() if key in gated}
        ended = [hold for key, hold in self._holds.items() if key not in gated and hold.released_at is None]
        changed = [] if guide is None else list(self._timed(guide, queue, gated, holds, now))
        holds |= {hold.key: hold for hold in changed}
        # A job that was timed and found not worth holding has a hold of no length, which is not stored.
        leaving = [job for key, job in gated.items() if _may_go(job, holds.get(key), guide, now)]
        leaving.sort(key=lambda job: holds[job.key].due_at if job.key in holds else now)
        self.is_behind |= len(leaving) > _MOST_RELEASED
        release = leaving[:_MOST_RELEASED]
        for job in release if guide else leaving:
            if (hold := holds.get(job.key)) and hold.released_at is None:
                changed.append(replace(hold, released_at=now))
        holds |= {hold.key: hold for hold in changed}
        self._save([holds[key] for key in dict.fromkeys(hold.key for hold in changed)], ended, now)
        self._holds = holds
        if guide is None:
            return HoldOrders(0.0, tuple(release))
        held = [(gated[key], hold) for key, hold in holds.items() if hold.released_at is None]
        # Should no other round come, the lease runs out by the first deadline.
        lease = min([self._control.lease_seconds, *(hold.due_at - now for _, hold in held)])
        shown = tuple((job, _shown(hold.until, guide.timezone)) for job, hold in held)
        return HoldOrders(max(lease, 0.0), tuple(release), shown)

    def _usable_guide(self, now: float) -> HoldGuide | None:
        """None if nothing may be held."""
        guide, self.is_behind = self._store.notes.hold_guide(), False
        if guide is not self._guide:
            self._guide, self._to_time_again = guide, set(self._holds)
        if guide is None or self._store.notes.paused_at() is not None:
            return None
        # Orders that keep failing may be renewing the lease and releasing nothing.
        if now - self._failing_since > self._control.lease_seconds:
            return None
        lasts = guide.slot_seconds + 60 * self._control.stale_minutes
        reaches = guide.slot_seconds * (len(guide.cap_machines) - 1)
        return guide if 0 <= now - guide.start < min(lasts + _MARGIN_SECONDS, reaches) else None

    def _timed(
        self,
        guide: HoldGuide,
        queue: Sequence[Job],
        gated: dict[Key, Job],
        holds: dict[Key, Hold],
        now: float,
    ) -> Iterator[Hold]:
        """New jobs come first, and then held ones that have not been timed on this guide."""
        new = [
            _new_hold(job, guide, now)
            for key, job in gated.items()
            if key not in holds and job.ready_at is not None
        ]
        # Nothing is paid for as held until the gate is known to be shut.
        is_open = bool(new) and now >= self._shut_until
        new = [] if is_open else new
        again = [
            hold for key, hold in holds.items() if key in self._to_time_again and hold.released_at is None
        ]
        waiting = [hold for hold in (*new, *again) if hold.due_at - _MARGIN_SECONDS > now]
        yield from (hold for hold in new if hold.due_at - _MARGIN_SECONDS <= now)
        batches = _batches(waiting, gated, guide.fleet)
        self.is_behind, batches = is_open or len(batches) > _MOST_TIMED, batches[:_MOST_TIMED]
        if not batches:
            return
        chosen = {hold.key for batch in batches for hold in batch}
        others = [
            job
            for job in queue
            if job.key not in chosen and (job.started_at is not None or job.ready_at is not None)
        ]
        starts = [holds[job.key].until if job.key in holds else now for job in others]
        timing = Timing(guide, now, others, starts)
        for batch in batches:
            job, is_new = gated[batch[0].key], batch[0].key not in holds
            last = min(hold.due_at for hold in batch) - _MARGIN_SECONDS
            until = timing.best_start(
                job, len(batch), last, batch[0].reward_per_machine_hour if is_new else None
            )
            timing.place([job] * len(batch), [until] * len(batch))
            self._to_time_again -= {hold.key for hold in batch}
            yield from (replace(hold, until=until) for hold in batch if is_new or hold.until != until)

    def _save(self, changed: list[Hold], ended: list[Hold], now: float) -> None:
        """A job that left while the gate was shut was cancelled or let out by its user, and earns nothing."""
        lapsed = [] if now < self._shut_until else [replace(hold, released_at=now) for hold in ended]
        kept = [hold for hold in (*changed, *lapsed) if hold.until > hold.held_at]
        replaced = [hold for hold in (*changed, *ended) if hold.key in self._holds]
        if kept or replaced:
            with self._store.transaction():
                self._store.holds.remove(replaced)
                self._store.holds.save(kept)


def _new_hold(job: Job, guide: HoldGuide, now: float) -> Hold:
    terms = guide.terms_of(job.account)
    due_at = min(job.ready_at or now, now) + terms.deadline_seconds
    return Hold(job.id, job.submitted_at, job.account, now, due_at, terms.reward_per_machine_hour, until=now)


def _may_go(job: Job, hold: Hold | None, guide: HoldGuide | None, now: float) -> bool:
    """One that its user holds back is left alone until it is ready, unless upmrd was holding it."""
    if hold is None:
        return guide is None and job.ready_at is not None
    return guide is None or job.ready_at is None or hold.released_at is not None or hold.until <= now


def _batches(holds: Sequence[Hold], gated: dict[Key, Job], fleet: float) -> list[list[Hold]]:
    batches: list[list[Hold]] = []
    filling: dict[object, list[Hold]] = defaultdict(list)
    for hold in holds:
        job = gated[hold.key]
        kind = job.account, job.machines, job.limit_seconds, hold.held_at, hold.due_at // _MARGIN_SECONDS
        if not 0 < len(filling[kind]) < _BATCH_SHARE * fleet // job.machines:
            filling[kind] = []
            batches.append(filling[kind])
        filling[kind].append(hold)
    return batches


@lru_cache(maxsize=1024)
def _shown(instant: float, timezone: str) -> str:
    return local_time(instant, timezone)
