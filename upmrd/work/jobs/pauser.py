"""A round's pauses: keeping them within each job's deadline, storing them, and checking that they happen."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from upmrd.model.errors import SourceError, UpmrdError
from upmrd.model.jobs import Job, JobKey, JobPause, PauseOrders
from upmrd.records.jobs import HoldGuide, Reach
from upmrd.store.store import Store
from upmrd.work.jobs.pausing import Pausable, Pausing
from upmrd.work.jobs.readings import hold_seconds
from upmrd.work.jobs.releases import ATTEMPTS, MARGIN_SECONDS, REST_SECONDS
from upmrd.work.jobs.timing import Timing

_RAMP_SECONDS = 60


class _Past(NamedTuple):
    """How long a job has waited for upmrd, without any pause that it is in."""

    seconds: float
    resumed_at: float


class _Rest(NamedTuple):
    until: float
    failure: str


class Pauser:
    """Pauses are stored before they are ordered, so a new one carries on where the last one stopped."""

    def __init__(self, store: Store, pool: str, lease_seconds: float) -> None:
        self._store, self._own, self._lease_seconds = store, store.pool(pool), lease_seconds
        self.open = {one.key: one for one in self._own.pauses.since(math.inf)}
        self._lease_until = max((one.lease_until for one in self.open.values()), default=-math.inf)
        self._past: dict[JobKey, _Past] = {}
        self._ordered: set[JobKey] = set()
        """Those that are yet to be seen paused."""
        self._resumed: dict[JobKey, JobPause] = {}
        self._judged_on: HoldGuide | None = None
        self._dear_until: dict[JobKey, float] = {}
        self._misses: Counter[JobKey | None] = Counter()
        self._rests: dict[JobKey | None, _Rest] = {}
        """Of each job that would not pause, or under None of them all."""
        self._ramp_at, self._was_obeyed = -math.inf, False
        self.watches = False
        """Whether any job that starts or ends could change what is paused."""
        self.next_round, self.is_idle = math.inf, True

    def round(
        self,
        order: Callable[[PauseOrders], None],
        queue: Sequence[Job],
        stopped: set[JobKey],
        guide: HoldGuide | None,
        timing: Callable[[HoldGuide], Timing],
        now: float,
    ) -> None:
        """The `stopped` jobs are listed as paused. Raises SourceError while pausing is not known to work."""
        self._rests = {key: one for key, one in self._rests.items() if one.until > now}
        if stopped or self.open or self._resumed:
            self._check(queue, stopped, now)
        self.watches, self.is_idle, self.next_round, wanted = False, True, math.inf, {}
        if guide and guide.power and None not in self._rests:
            wanted = self._wanted(queue, guide, timing, now)
        if stopped or self.open or wanted or now < self._lease_until:
            # Should no other round come, the lease runs out in time for the first deadline.
            first_due = min((one.due_at for one in wanted.values()), default=now)
            lease = max(min(self._lease_seconds, first_due - MARGIN_SECONDS / 2 - now), 0.0)
            self._save(wanted, now + lease, now)
            paused = tuple(job for job in queue if job.key in wanted)
            times = {key: (one.until, one.due_at) for key, one in wanted.items()}
            self._was_obeyed = False
            try:
                order(PauseOrders(lease, paused, times))
            except UpmrdError as error:
                self._miss(None, str(error), now)
                raise
            self._was_obeyed = True
            del self._misses[None]
        if self._rests:
            raise SourceError(self._rests.get(None, next(iter(self._rests.values()))).failure)

    def reach(self, queue: Sequence[Job], guide: HoldGuide | None, now: float, round_seconds: float) -> Reach:
        usable = None if None in self._rests else guide
        jobs = self._pausable(queue, usable, now) if usable and usable.power else []
        jobs = [one for one in jobs if not one.pause]
        machines = sum(one.job.machines for one in jobs)
        seconds = sum(one.job.machines * (one.latest - now) for one in jobs) / (machines or 1.0)
        cut_kw = machines * usable.power.pause_kw if usable and usable.power else 0.0
        return Reach(cut_kw=cut_kw, within_seconds=2 * round_seconds, for_hours=seconds / 3600)

    def _check(self, queue: Sequence[Job], stopped: set[JobKey], now: float) -> None:
        """Brings the record into line with what the scheduler really did."""
        ended, undone = [], []
        self._note_stopping(queue, now)
        # After a restart or a failed order, a job may be running through nobody's choice.
        present = {job.key for job in queue if self._was_obeyed}
        for key in self.open.keys() - stopped:
            pause = self.open.pop(key)
            if key in self._ordered and now <= self._lease_until:
                undone.append(pause)
                if key in present:
                    problem = f"the scheduler did not pause job {key[0]!r} when told to"
                    self._miss(key, problem, now, only_it_rests=True)
            else:
                ended.append(self._ended(pause, min(now, self._lease_until)))
                if now <= self._lease_until and key in present:  # Someone has resumed it, and must know best.
                    self._past[key] = _Past(math.inf, now)
        for key in self._ordered & stopped | self._resumed.keys() - stopped:
            del self._misses[key]
        for key in self._resumed.keys() & stopped:
            # It is credited for as long as it really waits, and is resumed again below.
            self.open[key] = replace(self._resumed[key], resumed_at=None)
            self._past[key] = _Past(math.inf, now)
            self._miss(key, f"the scheduler did not resume job {key[0]!r} when told to", now)
        self._ordered, self._resumed = set(), {}
        self._own.pauses.remove(undone)
        self._own.pauses.save(ended)

    def _note_stopping(self, queue: Sequence[Job], now: float) -> None:
        """A job may go on running for a while after the order, as to write its checkpoint."""
        for job in queue:
            if job.spans and (pause := self.open.get(job.key)):
                # A span that begins after its pause has ended is the job running on.
                ends = (one.end for one in job.spans if job.paused or one.start <= pause.stopped_at)
                seconds = max(min(max(ends, default=0.0), now) - pause.paused_at, 0.0)
                if seconds != pause.stopping_seconds:
                    self.open[job.key] = replace(pause, stopping_seconds=seconds)
                    self._own.pauses.save([replace(self.open[job.key], lease_until=self._lease_until)])

    def _miss(self, key: JobKey | None, problem: str, now: float, *, only_it_rests: bool = False) -> None:
        self._misses[key] += 1
        if self._misses[key] >= ATTEMPTS:
            what = (
                "pauses others instead" if only_it_rests else "lets every paused job resume, and pauses none"
            )
            failure = f"{problem}, so upmrd {what} for {REST_SECONDS // 60} minutes. Read the scheduler's log"
            self._rests[key if only_it_rests else None] = _Rest(now + REST_SECONDS, failure)

    def _wanted(
        self, queue: Sequence[Job], guide: HoldGuide, timing: Callable[[HoldGuide], Timing], now: float
    ) -> dict[JobKey, JobPause]:
        pausing = Pausing(guide, now)
        credits = (one.pause_credit for one in guide.terms.values() if one.pause_credit is not None)
        is_dear = pausing.spike_ends_at(min(credits, default=math.inf)) > now
        self.watches = pausing.cap_machines < math.inf
        self.is_idle = not (self.watches or is_dear or self.open)
        # Prices change only with the guide, so each job is judged on them once.
        if self._judged_on is not guide:
            self._judged_on, self._dear_until = guide, {}
            if self._past:
                self._past = {job.key: self._past[job.key] for job in queue if job.key in self._past}
        if self.is_idle:
            return {}
        jobs = {one.job.key: one for one in self._pausable(queue, guide, now)}
        reasons = {key: one.pause.reason for key, one in jobs.items() if one.pause}
        if is_dear and (unjudged := [one for key, one in jobs.items() if key not in self._dear_until]):
            self._dear_until |= {one.job.key: now for one in unjudged}
            for one, until in pausing.for_prices(unjudged, timing(guide)):
                self._dear_until[one.job.key], reasons[one.job.key] = until, "price"
        busy = sum(
            job.machines * (1 - pausing.share * (job.key in reasons))
            for job in queue
            if job.started_at is not None and (job.paused or not job.suspended)
        )
        running = (one for key, one in jobs.items() if key not in reasons)
        if stopping := [one.job.key for one in pausing.for_the_cap(running, busy)]:
            reasons |= dict.fromkeys(stopping, "cap")
        elif now >= self._ramp_at:
            free = [jobs[key] for key in reasons if self._dear_until.get(key, now) <= now]
            for one in pausing.to_resume(free, busy):
                del reasons[one.job.key]
                self._ramp_at = now + _RAMP_SECONDS
        wanted, cap_ends_at = {}, pausing.cap_ends_at if self.watches else guide.start
        for key, reason in reasons.items():
            one, dear_until = jobs[key], self._dear_until.get(key, guide.start)
            until, due_at = min(max(dear_until, cap_ends_at), one.latest), one.latest + MARGIN_SECONDS
            if (pause := one.pause) is None:
                job, credit = one.job, one.credit_per_machine_hour
                terms = guide.terms_of(job.account).tenant, job.machines, credit, reason
                pause = JobPause(job.id, job.submitted_at, now, *terms, due_at, until, lease_until=now)
            elif until != pause.until or due_at < pause.due_at - 1:
                pause = replace(pause, until=until, due_at=due_at)
            look_at = dear_until if dear_until > now else now + _RAMP_SECONDS
            wanted[key], self.next_round = pause, min(self.next_round, look_at, one.latest)
        return wanted

    def _pausable(self, queue: Sequence[Job], guide: HoldGuide, now: float) -> list[Pausable]:
        """Those with some of their deadline left."""
        found = []
        for job in queue:
            if not job.pausable or job.started_at is None or job.urgent or job.key in self._rests:
                continue
            terms, pause = guide.terms_of(job.account), self.open.get(job.key)
            if terms.pause_credit is None or (job.suspended and not pause):
                continue
            past = self._past.get(job.key) or self._past.setdefault(job.key, self._read_past(job))
            due_at = (pause.paused_at if pause else now) + terms.deadline_seconds - past.seconds
            due_at = min(due_at - job.repeat_seconds, pause.due_at if pause else math.inf)
            latest = min(due_at - MARGIN_SECONDS, guide.last_release or math.inf)
            if latest > now + (1e-3 if pause else MARGIN_SECONDS):
                found.append(Pausable(job, terms.pause_credit, latest, past.resumed_at, pause))
        return found

    def _read_past(self, job: Job) -> _Past:
        """The work that a pause has a job do again delays it too."""
        hold = self._own.holds.of_job(job.key)
        held = hold_seconds(job, hold) + max(hold.held_at - (job.ready_at or math.inf), 0.0) if hold else 0.0
        ended = [one for one in self._own.pauses.of_job(job.key) if one.resumed_at is not None]
        paused = sum(one.ends_at - one.paused_at + job.repeat_seconds for one in ended)
        return _Past(held + paused, ended[-1].ends_at if ended else -math.inf)

    def _ended(self, pause: JobPause, resumed_at: float) -> JobPause:
        if pause.key in self._past and self._past[pause.key].seconds < math.inf:
            del self._past[pause.key]
        return replace(pause, resumed_at=max(resumed_at, pause.paused_at))

    def _save(self, wanted: dict[JobKey, JobPause], lease_until: float, now: float) -> None:
        self._resumed = {key: self._ended(one, now) for key, one in self.open.items() if key not in wanted}
        self._ordered = wanted.keys() - self.open.keys()
        changed = [one for key, one in wanted.items() if one != self.open.get(key)]
        with self._store.transaction():
            self._own.pauses.save([*self._resumed.values(), *changed])
            self._own.pauses.renew(lease_until)
        self.open, self._lease_until = wanted, lease_until
