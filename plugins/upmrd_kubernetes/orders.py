"""Carrying out the dispatcher's orders, and seeing each take effect."""

import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor

from upmrd.plugin import HoldOrders, PauseOrders, SourceError
from upmrd_kubernetes import marks
from upmrd_kubernetes.api import JOBS, Api, ApiError
from upmrd_kubernetes.cluster import Cluster
from upmrd_kubernetes.leases import HOLDS, PAUSES, RELEASER, Leases
from upmrd_kubernetes.records import JobRecord
from upmrd_kubernetes.webhook import Webhook

NO_RELEASER = (
    f"the releaser is not renewing the Lease {RELEASER}, so nothing would free Jobs if upmrd died, and "
    "none is held or paused; read `kubectl logs deployment/upmrd-releaser`"
)
_THREADS, _ATTEMPTS, _ECHO_SECONDS = 8, 3, 2
# A round must stay short. The next carries on.
_MOST_NOTES = 200

Wanted = Callable[[JobRecord], marks.Marks | None]


class Orders:
    def __init__(self, api: Api, cluster: Cluster, webhook: Webhook) -> None:
        self._api, self._cluster, self._webhook, self._leases = api, cluster, webhook, Leases(api)
        self._has_releaser = True

    def look(self) -> None:
        """Before each round. A watch can outlast its server's last answer, so this also shows an outage."""
        self._has_releaser = self._leases.is_live(RELEASER)

    def hold(self, orders: HoldOrders, now: float) -> None:
        released = {str(job.extra) for job in orders.release}
        try:
            self._leases.renew(HOLDS, orders.lease_seconds)
            self._webhook.shut(orders.lease_seconds * self._has_releaser, orders.deadline_seconds)
        finally:
            self._let_run(released, "held")
        self._change(self._uids(_tidied), _tidied)
        self._note(orders, now)
        if not self._has_releaser:
            raise SourceError(NO_RELEASER)

    def pause(self, orders: PauseOrders, now: float) -> None:
        wanted = {str(job.extra): job.key for job in orders.paused if orders.lease_seconds}
        try:
            self._leases.renew(PAUSES, orders.lease_seconds)
        finally:
            self._let_run(self._uids(lambda job: job.state == "paused") - wanted.keys(), "paused")
        if wanted and not self._has_releaser:
            raise SourceError(NO_RELEASER)

        def paused(job: JobRecord) -> marks.Marks | None:
            until, due_at = orders.times.get(wanted[job.uid], (now + 3600,) * 2)
            if job.can_be_paused_now or (job.state == "paused" and job.until != marks.shown(until)):
                due_at += time.time() - now
                return marks.suspended("paused", job.namespace, job.name, marks.shown(until), due_at)
            return None

        # The dispatcher sees which did not stop, and pauses others instead.
        self._change(wanted, paused)

    def _let_run(self, uids: Collection[str], state: marks.State) -> None:
        if errors := self._change(uids, lambda job: marks.FREE if job.state == state else None):
            raise errors[0]

    def _note(self, orders: HoldOrders, now: float) -> None:
        jobs, ahead = self._cluster.jobs, time.time() - now
        stale = [
            (job, until)
            for job, until in orders.held
            if (known := jobs.get(str(job.extra))) and known.until != until and job.key in orders.due_at
        ]
        notes = {
            str(job.extra): (until, orders.due_at[job.key] + ahead) for job, until in stale[:_MOST_NOTES]
        }

        def noted(job: JobRecord) -> marks.Marks | None:
            return (
                marks.suspended("held", job.namespace, job.name, *notes[job.uid])
                if job.state == "held"
                else None
            )

        self._change(notes, noted)

    def _uids(self, chosen: Callable[[JobRecord], object]) -> set[str]:
        with self._cluster.changed:
            return {job.uid for job in self._cluster.jobs.values() if job.mark is not None and chosen(job)}

    def _change(self, uids: Collection[str], wanted: Wanted) -> list[ApiError]:
        """Each patch is of the Job as last seen. If it has changed since, it is judged again."""
        cluster, errors = self._cluster, list[ApiError]()
        for attempts_left in reversed(range(_ATTEMPTS)):
            jobs = (job for uid in uids if (job := cluster.jobs.get(uid)) and not job.is_deleted)
            if not (patches := [(job, new, attempts_left) for job in jobs if (new := wanted(job))]):
                break
            with ThreadPoolExecutor(_THREADS) as threads:
                outcomes = [(one[0], threads.submit(self._patch, *one)) for one in patches]
            failures = {job.uid: error for job, outcome in outcomes if (error := outcome.result())}
            uids = {uid for uid, error in failures.items() if error.status == 409}
            errors += [error for error in failures.values() if error.status not in (404, 409)]
            self._await_news([job for job, _ in outcomes if job.uid not in failures or job.uid in uids])
        return errors

    def _patch(self, job: JobRecord, new: marks.Marks, attempts_left: int) -> ApiError | None:
        # A Job that never stops changing must still be let go.
        version = job.version if attempts_left or new != marks.FREE else ""
        try:
            self._api.patch(JOBS.path(job.namespace, job.name), new.patch(job.uid, version))
        except ApiError as error:
            return error
        return None

    def _await_news(self, jobs: list[JobRecord]) -> None:
        def has_all() -> bool:
            while jobs and (
                not (now := self._cluster.jobs.get(jobs[-1].uid)) or now.version != jobs[-1].version
            ):
                jobs.pop()
            return not jobs

        with self._cluster.changed:
            self._cluster.changed.wait_for(has_all, _ECHO_SECONDS)


def _tidied(job: JobRecord) -> marks.Marks | None:
    """Marks that are left on a Job would have the releaser undo its owner's own suspension."""
    if job.state == "doubtful" or (job.state == "held" and not job.amount):
        return marks.FREE
    return marks.UNMARKED if job.state in ("free", "owners") and job.mark is not None else None
