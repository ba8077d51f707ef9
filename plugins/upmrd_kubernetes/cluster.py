"""The cluster as upmrd knows it: the ledger's records, brought up to date by watches."""

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from msgspec.structs import replace

from upmrd.plugin import Job
from upmrd_kubernetes.api import CRON_JOBS, JOBS, NAMESPACES, PODS, QUOTAS, Api, Listed, Resource
from upmrd_kubernetes.jobs import Ran, first_of, has_ended, present_job
from upmrd_kubernetes.ledger import Notes
from upmrd_kubernetes.objects import BatchJob, CronJob, Object, Pod, ResourceQuota
from upmrd_kubernetes.records import JobRecord, PodRecord, ended, job_record, pod_record
from upmrd_kubernetes.rules import Rules
from upmrd_kubernetes.watch import Watch

Value = TypeVar("Value")
Unsaved = dict[str, JobRecord | PodRecord | None]

# A paused Job whose Pods outlast their grace by this much has not stopped.
_STOPPING_SECONDS = 60


class Cluster:
    """Watches change it from their own threads, under `changed`."""

    def __init__(
        self,
        rules: Rules,
        per_machine: float,
        notes: Notes,
        records: Iterable[JobRecord | PodRecord],
        clock: Callable[[], float],
    ) -> None:
        self.rules, self.notes, self._per_machine, self._clock = rules, notes, per_machine, clock
        self.changed = threading.Condition()
        self.jobs: dict[str, JobRecord] = {}
        self.on_new_job: Callable[[BatchJob], None] = lambda job: None
        self._pods: dict[str, PodRecord] = {}
        self._groups: dict[str, dict[str, PodRecord]] = {}
        self._cron_job_allows: dict[str, bool] = {}
        self._quotas: dict[str, tuple[str, float]] = {}
        self._namespace_labels: dict[str, dict[str, str]] = {}
        self._lacked_quota: set[str] = set()
        self._queue: dict[str, Job] = {}
        self._outdated, self._is_crowded = set[str](), False
        self._unsaved: Unsaved = {}
        with self.changed:
            for record in records:
                self._put(record)
        self._unsaved = {}

    def watches(self, api: Api) -> list[Watch[Any]]:
        """In the order in which to catch up, as each kind is read by those before it."""

        def table(
            resource: Resource, kind: type[Listed], rows: dict[str, Value], row: Callable[[Listed], Value]
        ) -> Watch[Listed]:
            def see(one: Listed, is_deleted: bool) -> None:
                with self.changed:
                    rows[one.metadata.uid] = row(one)
                    if is_deleted:
                        del rows[one.metadata.uid]

            def keep(uids: set[str]) -> None:
                with self.changed:
                    for uid in rows.keys() - uids:
                        del rows[uid]

            return Watch(api, resource, kind, see, keep)

        def see_namespace(one: Object, is_deleted: bool) -> None:
            self._namespace_labels[one.metadata.name] = one.metadata.labels
            if is_deleted:
                del self._namespace_labels[one.metadata.name]

        versions = self.notes.versions
        return [
            Watch(api, NAMESPACES, Object, see_namespace, lambda uids: None),
            table(
                CRON_JOBS, CronJob, self._cron_job_allows, lambda one: one.spec.concurrency_policy == "Allow"
            ),
            table(
                QUOTAS,
                ResourceQuota,
                self._quotas,
                lambda one: (one.metadata.namespace, self.rules.room(one)),
            ),
            Watch(
                api, JOBS, BatchJob, self._see_job, partial(self._keep, self.jobs), versions.get("jobs", "")
            ),
            Watch(api, PODS, Pod, self._see_pod, partial(self._keep, self._pods), versions.get("pods", "")),
        ]

    def account(self, one: BatchJob | Pod) -> str:
        about = one.metadata
        template = one.spec.template.metadata.labels if isinstance(one, BatchJob) else {}
        labels = self._namespace_labels.get(about.namespace, {}), about.labels, template
        return self.rules.account(about.namespace, *labels)

    def cron_job_objects(self, uid: str) -> bool:
        """One that would skip its next runs or replace this one. So might one that is not known."""
        return bool(uid) and not self._cron_job_allows.get(uid)

    def review(self) -> None:
        """What depends on more than a Job itself. Every watch must be up to date."""
        with self.changed:
            room: dict[str, float] = defaultdict(lambda: math.inf)
            for namespace, amount in self._quotas.values():
                room[namespace] = min(room[namespace], amount)
            lacked, self._lacked_quota, now = self._lacked_quota, set(), self._clock()
            for job in [job for job in self.jobs.values() if not job.is_over]:
                pods, state = self._groups[job.group], job.state
                if lacks := not pods and room[job.namespace] < job.pod_amount - 1e-6:
                    self._lacked_quota.add(job.uid)
                # A Job's own first Pod may be counted in the quota a moment before it is seen.
                flags = (
                    lacks and (job.is_over_quota or job.uid in lacked),
                    self.cron_job_objects(job.cron_job),
                )
                is_late = state == "paused" and now > job.state_at + job.grace_seconds + _STOPPING_SECONDS
                if pods and (is_late or state == "held") and any(pod.is_running for pod in pods.values()):
                    state = "doubtful"
                if state != job.state or flags != (job.is_over_quota, job.cron_job_objects):
                    self._put(replace(job, state=state, is_over_quota=flags[0], cron_job_objects=flags[1]))

    def queue(self) -> list[Job]:
        """A job that has not changed is the same object as before."""
        with self.changed:
            if (is_crowded := self._has_pods_waiting()) != self._is_crowded:
                self._outdated |= {job.group for job in self.jobs.values() if job.repeat_seconds is not None}
                self._is_crowded = is_crowded
            for group, job, pods in self._members(self._outdated):
                is_there = not has_ended(job, pods)
                if is_there and (one := present_job(job, pods, self._per_machine, is_crowded=is_crowded)):
                    self._queue[group] = one
                else:
                    self._queue.pop(group, None)
            self._outdated = set()
            return list(self._queue.values())

    def unsaved(self) -> tuple[Unsaved, dict[str, Ran]]:
        """The records that changed, and the jobs that ended. Hold `changed` until they are `saved`."""
        records, ran = self._unsaved.copy(), {}
        for _, job, pods in self._members({one.group for one in records.values() if one}):
            if has_ended(job, pods):
                # Anyone can name an old Job as a new Pod's owner, so the Job's own uid would not do.
                if pods and (one := Ran.of(job, pods)).spans:
                    ran[first_of(pods).uid] = one
                if all(one.is_deleted for one in (job, *pods) if one):
                    records |= {one.uid: None for one in (job, *pods) if one}
        return records, ran

    def saved(self, records: Unsaved) -> None:
        for uid in [uid for uid, one in records.items() if one is None]:
            self._groups.pop((self.jobs.pop(uid, None) or self._pods.pop(uid)).group, None)
        self._unsaved = {}

    def _members(self, groups: Iterable[str]) -> Iterator[tuple[str, JobRecord | None, list[PodRecord]]]:
        for group in groups:
            job = self.jobs.get(group.partition("/")[2])
            yield (
                group,
                job if job and job.group == group else None,
                list(self._groups.get(group, {}).values()),
            )

    def _has_pods_waiting(self) -> bool:
        """For room that a pause could make. One that is too large for any node does not count."""
        waiting = [pod.amount for pod in self._pods.values() if pod.waits_for == "room" and not pod.is_over]
        by_node = Counter[str]()
        for pod in self._pods.values() if waiting else ():
            by_node[pod.node] += math.ceil(1000 * pod.amount) * pod.is_running
        return bool(waiting) and 1000 * min(waiting) <= max(by_node.values())

    def _see_job(self, job: BatchJob, is_deleted: bool) -> None:
        with self.changed:
            old = self.jobs.get(job.metadata.uid)
            if old and job.metadata.generation < old.generation:  # Catching up can repeat the past.
                return
            record = job_record(old, job, self.account(job), self.rules, self._clock())
            record = replace(record, cron_job_objects=self.cron_job_objects(record.cron_job))
            self._put(replace(record, is_over=True, is_deleted=True) if is_deleted else record)
            if old is None:
                self.on_new_job(job)

    def _see_pod(self, pod: Pod, is_deleted: bool) -> None:
        with self.changed:
            old = self._pods.get(pod.metadata.uid)
            record = pod_record(old, pod, self.account(pod), self.rules, self._clock(), is_deleted=is_deleted)
            if record != old and (old or record.amount):
                self._put(record)

    def _keep(self, records: dict[str, Any], uids: set[str]) -> None:
        """A Pod that went unseen is charged only for the time in which it is known to have run."""
        with self.changed:
            for one in [one for uid, one in records.items() if uid not in uids and not one.is_deleted]:
                gone = replace(one, is_over=True, is_deleted=True)
                if isinstance(one, PodRecord) and one.is_running:
                    gone = replace(gone, uses=ended(one.uses, self.notes.heard_at))
                    self.notes.lost_at = self._clock()
                self._put(gone)

    def _put(self, record: JobRecord | PodRecord) -> None:
        pods = self._groups.setdefault(record.group, {})
        if isinstance(record, JobRecord):
            self.jobs[record.uid] = record
        else:
            pods[record.uid] = self._pods[record.uid] = record
        self._unsaved[record.uid] = record
        self._outdated.add(record.group)
        self.changed.notify_all()
