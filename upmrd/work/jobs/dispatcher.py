"""One round: from the scheduler's queue to orders for it. The daemon and the backtest both run this."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from operator import attrgetter
from typing import Protocol

from upmrd.config.settings import ControlSettings
from upmrd.model.errors import SourceError
from upmrd.model.jobs import Hold, HoldOrders, Job, JobKey, PauseOrders, wants_machines
from upmrd.model.site import DEFAULT_POOL
from upmrd.model.times import local_time
from upmrd.records.jobs import HoldGuide, HoldTerms, Reach
from upmrd.store.store import Store
from upmrd.work.jobs.earning import newly_delayed, reviewed, void
from upmrd.work.jobs.guide import with_new_caps
from upmrd.work.jobs.pauser import Pauser
from upmrd.work.jobs.releases import MARGIN_SECONDS, ReleaseCheck
from upmrd.work.jobs.timing import LIKE_SHARE, Timing
from upmrd.work.jobs.turns import in_batches, in_order, in_turn, taking_turns

# A round must stay short, so it times and releases only so many. The next carries on.
_MOST_TIMED, _MOST_RELEASED = 200, 2000
_REMEMBERED_SECONDS, _LONGEST_ROOM_SECONDS = 86_400, 900
_shown = lru_cache(maxsize=16_384)(local_time)

Holds = dict[JobKey, Hold]


class Gate(Protocol):
    def job_queue(self, now: datetime) -> Sequence[Job]: ...

    def hold_jobs(self, orders: HoldOrders, now: datetime) -> None: ...

    def pause_jobs(self, orders: PauseOrders, now: datetime) -> None: ...


class Dispatcher:
    """Holds are stored before they are ordered, so a new dispatcher carries on where the last one stopped."""

    def __init__(
        self,
        store: Store,
        control: ControlSettings,
        now: float,
        pool: str = DEFAULT_POOL,
        read_guide: Callable[[], HoldGuide | None] | None = None,
    ) -> None:
        """A simulation passes `read_guide`, and has no users to be told until when their jobs wait."""
        self._store, self._own, self._control = store, store.pool(pool), control
        self._read_guide, self._is_real = read_guide or self._own.notes.hold_guide.read, not read_guide
        self._holds = {hold.key: hold for hold in self._own.holds.since(now - _REMEMBERED_SECONDS)}
        self._let_go: dict[JobKey, Hold] = {}
        """Of jobs that have been released, and have yet to end."""
        self._last_queue: Sequence[Job] = ()
        self._last_waiting: Sequence[Job] = ()
        self._suspended: set[JobKey] | None = None
        self._pauser = Pauser(store, pool, control.lease_seconds)
        self._timing: Timing | None = None
        self._stored: tuple[HoldGuide | None, tuple[int, ...]] = None, ()
        self._releases = ReleaseCheck()
        self._guide: HoldGuide | None = None
        self._to_time_again: set[JobKey] = set()
        self._shut_until, self._failing_since, self._room_due_at = -math.inf, math.inf, -math.inf
        self.is_behind = False
        """Whether the last round left jobs for the next."""

    @property
    def next_round(self) -> float:
        """When one is needed even if no job comes or ends."""
        releases = (one.until for one in self._holds.values() if one.released_at is None)
        return min(min(releases, default=math.inf), self._pauser.next_round)

    @property
    def watches(self) -> bool:
        """Whether any job that comes or ends could change what is paused."""
        return self._pauser.watches

    @property
    def looks_for_room_at(self) -> float:
        """From when a job that ends calls for a round, as some held job could not have started yet."""
        awaits = any(
            one.released_at is None and one.blocked_until == math.inf for one in self._holds.values()
        )
        return self._room_due_at if awaits else math.inf

    def reach(self, now: datetime, queue: Sequence[Job] | None = None) -> Reach:
        """With that queue, or else the last round's."""
        seconds, queue = now.timestamp(), self._last_queue if queue is None else queue
        return self._pauser.reach(queue, self._usable_guide(seconds), seconds, self._control.dispatch_seconds)

    def passes(self, new: Sequence[Job], wanted_machines: float, now: float) -> bool:
        """Whether a round would only let one new job go. A simulation can then do without the round."""
        timing, guide = self._timing, self._usable_guide(now)
        if not (len(new) == 1 and timing and guide is timing.guide and self._pauser.is_idle):
            return False
        hold = _new_hold(job := new[0], timing.guide, now)
        if not timing.moves_to(now, wanted_machines - job.machines):
            return False
        if timing.best_start(job, 1, hold.due_at - MARGIN_SECONDS, hold.reward_per_machine_hour) > now:
            return False
        timing.place(job, 1, now)
        return True

    def round(self, scheduler: Gate, now: datetime) -> None:
        """Raises SourceError for as long as releases or pauses are not known to work."""
        try:
            queue, seconds = scheduler.job_queue(now), now.timestamp()
        except SourceError:
            self._failing_since = math.inf  # A scheduler that is down has not been refusing orders.
            raise
        stopped = [job for job in queue if job.suspended]
        self._last_queue = queue
        guide = self._usable_guide(seconds)
        try:
            self._pauser.round(
                lambda orders: scheduler.pause_jobs(orders, now),
                queue,
                {job.key for job in stopped if job.paused},
                guide,
                lambda usable: self._timing_of(usable, queue, self._holds, {}, seconds),
                seconds,
            )
        finally:
            self._hold(scheduler, queue, {job.key for job in stopped if not job.paused}, guide, now)

    def _hold(
        self,
        scheduler: Gate,
        queue: Sequence[Job],
        suspended: set[JobKey],
        guide: HoldGuide | None,
        now: datetime,
    ) -> None:
        seconds, waiting = now.timestamp(), [job for job in queue if job.started_at is None]
        gated = {job.key: job for job in waiting if job.gated}
        self._releases.look(gated, seconds, is_shut=seconds < self._shut_until)
        orders = self._orders(queue, waiting, gated, guide, seconds)
        self._releases.expect(orders.release)
        self._failing_since = min(self._failing_since, seconds)
        scheduler.hold_jobs(orders, now)
        self._shut_until, self._failing_since = seconds + orders.lease_seconds, math.inf
        if suspended != self._suspended:
            self._own.suspensions.note(suspended, seconds)
            self._suspended = suspended
        if self._releases.failure:
            raise SourceError(self._releases.failure)

    def _orders(
        self,
        queue: Sequence[Job],
        waiting: Sequence[Job],
        gated: dict[JobKey, Job],
        guide: HoldGuide | None,
        now: float,
    ) -> HoldOrders:
        may_shut, self.is_behind = guide is not None and now >= self._releases.open_until, False
        terms = guide.terms if guide and may_shut and self._is_real else {}
        deadlines = {account: one.deadline_seconds for account, one in terms.items()}
        guide = None if self._releases.failure else guide
        holds, let_go, changed = self._reviewed(waiting, gated, now)
        if guide:
            timed = {one.key: one for one in self._timed(guide, queue, gated, holds, now)}
            holds |= timed
            timed |= {one.key: one for one in in_turn(timed, holds, gated)}
            holds |= timed
            has_news = self._is_real or changed or any(one.until > now for one in timed.values())
            changed |= timed
            if has_news or now >= self._room_due_at:
                delayed = {one.key: one for one in newly_delayed(holds, let_go, queue, guide, now)}
                holds, changed = holds | delayed, changed | delayed
                # This takes long on a busy cluster, so a simulation waits a second for each of its jobs.
                self._room_due_at = now + min(len(queue), _LONGEST_ROOM_SECONDS)
        leaving = list(gated) if guide is None else _due(holds, gated, now)
        for key in leaving[: _MOST_RELEASED if guide else None]:
            if (hold := holds.get(key)) and hold.released_at is None:
                holds[key] = changed[key] = replace(hold, released_at=now)
        self._save(changed.values())
        self._holds, self._let_go, self._last_waiting = holds, let_go, waiting
        # One that its user holds back is left alone until it is ready, unless upmrd was holding it.
        release = [gated[key] for key in leaving if key in holds or _is_to_be_timed(gated[key])]
        self.is_behind |= len(release) > _MOST_RELEASED
        del release[_MOST_RELEASED:]
        if guide is None:
            return HoldOrders(self._control.lease_seconds * may_shut, tuple(release), (), deadlines)
        still_held = [hold for hold in holds.values() if hold.released_at is None]
        # Should no other round come, the lease runs out by the first deadline.
        first_due = min(map(attrgetter("due_at"), still_held), default=math.inf)
        lease = max(min(self._control.lease_seconds, first_due - now), 0.0)
        due_at = {one.key: one.due_at for one in still_held * self._is_real}
        shown = [(gated[key], _shown(holds[key].until, guide.timezone)) for key in due_at]
        return HoldOrders(lease, tuple(release), tuple(shown), deadlines, due_at)

    def _reviewed(
        self, waiting: Sequence[Job], gated: dict[JobKey, Job], now: float
    ) -> tuple[Holds, Holds, Holds]:
        """The holds of gated jobs, those of released jobs that have not ended, and those that changed."""
        holds, let_go, changed = self._holds.copy(), self._let_go.copy(), {}
        for key in holds.keys() - gated.keys():
            if (hold := holds.pop(key)).released_at is None:
                # A job that left while the gate was shut was cancelled or let out by its user.
                hold = changed[key] = replace(
                    void(hold, now) if now < self._shut_until else hold, released_at=now
                )
            if hold.until > hold.held_at:
                let_go[key] = hold
        # A plugin may give the same object for a job that has not changed, as most of a long queue has not.
        seen = set(map(id, self._last_waiting))
        for job in [job for job in waiting if id(job) not in seen]:
            some = holds if job.gated else let_go
            if job.key in some and (after := reviewed(some[job.key], job, now)) is not some[job.key]:
                some[job.key] = changed[job.key] = after
        return holds, let_go, changed

    def _usable_guide(self, now: float) -> HoldGuide | None:
        """None if nothing may be held."""
        stored = self._read_guide()
        mark = self._store.entries_mark() if stored and stored.rest_kw else ()
        if stored is not self._stored[0] or mark != self._stored[1]:
            is_outdated = stored and mark != stored.entries_mark
            self._guide = with_new_caps(stored, self._store) if stored and is_outdated else stored
            self._stored, self._to_time_again = (stored, mark), set(self._holds)
            if self._last_queue:
                present = {job.key for job in self._last_queue}
                self._let_go = {key: hold for key, hold in self._let_go.items() if key in present}
        if (guide := self._guide) is None or self._store.notes.runs_everything():
            return None
        # Orders that keep failing may be renewing the lease and releasing nothing.
        if now - self._failing_since > self._control.lease_seconds:
            return None
        lasts = guide.slot_seconds + 60 * self._control.stale_minutes
        reaches = guide.slot_seconds * (len(guide.cap_machines) - 1)
        return guide if 0 <= now - guide.start < min(lasts + MARGIN_SECONDS, reaches) else None

    def _timed(
        self,
        guide: HoldGuide,
        queue: Sequence[Job],
        gated: dict[JobKey, Job],
        holds: Holds,
        now: float,
    ) -> Iterator[Hold]:
        """New jobs come first, and then held ones that have not been timed on this guide."""
        unseen = sorted((gated[key] for key in gated.keys() - holds.keys()), key=in_order)
        new = [_new_hold(job, guide, now) for job in unseen if _is_to_be_timed(job)]
        # Nothing is paid for as held until the gate is known to be shut.
        is_open = bool(new) and now >= self._shut_until
        new = [] if is_open else new
        self._to_time_again &= holds.keys()
        again = [holds[job.key] for job in sorted(map(gated.__getitem__, self._to_time_again), key=in_order)]
        again = [hold for hold in again if hold.released_at is None]
        waiting = [hold for hold in (*new, *again) if hold.due_at - MARGIN_SECONDS > now]
        yield from (hold for hold in new if hold.due_at - MARGIN_SECONDS <= now)
        batches = in_batches(waiting, gated, LIKE_SHARE * guide.fleet)
        self.is_behind = is_open or len(batches) > _MOST_TIMED
        if len(batches) > _MOST_TIMED:
            firsts = [gated[batch[0].key] for batch in batches]
            places = sorted(taking_turns(firsts), key=lambda place: firsts[place].key in holds)
            batches = [batches[place] for place in sorted(places[:_MOST_TIMED])]
        if not batches:
            return
        chosen = {hold.key: gated[hold.key].machines for batch in batches for hold in batch}
        timing = self._timing_of(guide, queue, holds, chosen, now)
        for batch in batches:
            job, is_new = gated[batch[0].key], batch[0].key not in holds
            last = min(hold.due_at for hold in batch) - MARGIN_SECONDS
            until = timing.best_start(
                job, len(batch), last, batch[0].reward_per_machine_hour if is_new else None
            )
            timing.place(job, len(batch), until)
            self._to_time_again -= {hold.key for hold in batch}
            yield from (replace(hold, until=until) for hold in batch if is_new or hold.until != until)

    def _timing_of(
        self, guide: HoldGuide, queue: Sequence[Job], holds: Holds, chosen: Mapping[JobKey, float], now: float
    ) -> Timing:
        """Of the queue less the `chosen` jobs' machines. The last round's serves if little has changed."""
        last, pauses = self._timing, self._pauser.open
        if last and last.guide is guide and holds.keys().isdisjoint(chosen):
            machines = sum([job.machines for job in queue if job.ready_at is not None])
            if last.moves_to(now, machines - sum(chosen.values())):
                return last
        waits = (
            (job, wait.until if (wait := holds.get(job.key) or pauses.get(job.key)) else now)
            for job in queue
            if wants_machines(job) and job.key not in chosen
        )
        self._timing = Timing(guide, now, waits)
        return self._timing

    def _save(self, changed: Collection[Hold]) -> None:
        """One of no length is not kept."""
        kept = [hold for hold in changed if hold.until > hold.held_at]
        replaced = [hold for hold in changed if hold.key in self._holds or hold.key in self._let_go]
        if kept or replaced:
            with self._store.transaction():
                self._own.holds.remove(replaced)
                self._own.holds.save(kept)


def _is_to_be_timed(job: Job) -> bool:
    return job.ready_at is not None or job.urgent


def _new_hold(job: Job, guide: HoldGuide, now: float) -> Hold:
    terms = HoldTerms() if job.urgent else guide.terms_of(job.account)
    due_at = min(job.ready_at or now, now) + terms.deadline_seconds
    asked = job.id, job.submitted_at, job.account, now, due_at, terms.reward_per_machine_hour
    return Hold(
        *asked, until=now, blocked_until=math.inf, machines=job.machines, limit_seconds=job.limit_seconds
    )


def _due(holds: Holds, gated: dict[JobKey, Job], now: float) -> list[JobKey]:
    """The most urgent first. A job that was timed and is not worth holding has a hold of no length."""
    due = [key for key, hold in holds.items() if hold.until <= now or hold.released_at is not None]
    due.sort(key=lambda key: holds[key].due_at)
    if len(due) <= _MOST_RELEASED:
        return due
    places = taking_turns([gated[key] for key in due])
    # Sharing a round must make no job late.
    places.sort(key=lambda place: holds[due[place]].due_at - 2 * MARGIN_SECONDS > now)
    return [due[place] for place in places]
