"""Jobs on a simulated scheduler, held and paused by the daemon's own dispatcher."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime

from upmrd.config.settings import ControlSettings
from upmrd.model.jobs import HoldOrders, Job, PauseOrders
from upmrd.model.times import instant_of
from upmrd.records.jobs import HoldGuide
from upmrd.store.store import Store
from upmrd.work.jobs.dispatcher import Dispatcher
from upmrd.work.jobs.simulated_scheduler import EasyCluster
from upmrd.work.jobs.waits import Waits

# Rounds come only when something happens, so the lease must outlast any lull.
_LEASE_SECONDS = 1e9


class DispatchedCluster:
    """Like a real one, it tells no length of a running job."""

    def __init__(
        self, cluster: EasyCluster, store: Store, pool: str, start: float, can_pause: Callable[[Job], bool]
    ) -> None:
        self.cluster, self._own, self._can_pause = cluster, store.pool(pool), can_pause
        while cluster.run(start):
            cluster.release(())
        control = ControlSettings().model_copy(update={"lease_seconds": _LEASE_SECONDS})
        self._guide: HoldGuide | None = None
        self._dispatcher = Dispatcher(store, control, start, pool, lambda: self._guide)
        self._numbers = {job.key: number for number, job in enumerate(cluster.log)}
        self._accounts = {job.account for job in cluster.log}
        self._queue: dict[int, Job] = {}
        cluster.changed[:] = [*cluster.ends, *cluster.waiting]
        self.took_part: set[int] = set()

    def run_until(self, moment: float) -> None:
        """A round comes whenever a gated job may be worth holding, or there may be something to change."""
        cluster, dispatcher, passed = self.cluster, self._dispatcher, False
        while True:
            if not passed:
                until, room_at = min(dispatcher.next_round, moment), dispatcher.looks_for_room_at
            stopped = cluster.run(until, to_an_end_from=room_at, to_any=dispatcher.watches)
            if not stopped and until == moment:
                return
            new = [cluster.log[number] for number in cluster.just_gated]
            is_quiet = stopped and cluster.now < min(until, room_at)
            if passed := is_quiet and dispatcher.passes(new, cluster.wanted_machines, cluster.now):
                self.took_part.update(cluster.just_gated)
                cluster.release(cluster.just_gated)
            else:
                self._rounds()

    def follow(self, guide: HoldGuide | None) -> None:
        self._guide = guide
        self.cluster.gated_accounts = {
            one for one in self._accounts if guide and guide.terms_of(one).deadline_seconds
        }
        if self.cluster.gated or self._dispatcher.next_round < math.inf or (guide and guide.power):
            self._rounds()

    def finish(self) -> tuple[list[Job], Waits]:
        """Runs the rest of the log, with nothing held or paused, so that every job has its start."""
        cluster = self.cluster
        self.follow(None)
        cluster.release(list(cluster.gated))
        cluster.run(math.inf)
        return list(map(cluster.ran, range(len(cluster.log)))), Waits().read(self._own, -math.inf)

    def job_queue(self, now: datetime) -> Sequence[Job]:
        cluster, queue, waiting = self.cluster, self._queue, set(self.cluster.waiting)
        for number in dict.fromkeys(cluster.changed):
            job, is_gated = cluster.log[number], number in cluster.gated
            if is_gated or number in waiting or number in cluster.ends:
                queue[number] = job.as_run(
                    cluster.started_at.get(number),
                    None,
                    gated=is_gated,
                    pausable=self._can_pause(job),
                    paused=cluster.ends.get(number) == math.inf,
                )
            else:
                queue.pop(number, None)
        cluster.changed.clear()
        return list(queue.values())

    def hold_jobs(self, orders: HoldOrders, now: datetime) -> None:
        self.cluster.release(self._numbers[job.key] for job in orders.release)

    def pause_jobs(self, orders: PauseOrders, now: datetime) -> None:
        self.cluster.keep_paused({self._numbers[job.key] for job in orders.paused})

    def _rounds(self) -> None:
        cluster, dispatcher = self.cluster, self._dispatcher
        self.took_part.update(cluster.gated)
        while True:
            started = len(cluster.started_at)
            # Rounded up, so that a job is due at its own time.
            dispatcher.round(self, instant_of(math.ceil(cluster.now * 1e3) / 1e3))
            if not (dispatcher.is_behind or (dispatcher.watches and len(cluster.started_at) > started)):
                return
