"""What is kept of each Job and Pod, and how each sight of one changes that. No I/O and no clock.

A tenant can rewrite labels, annotations and owners, so whatever money rests on is settled at first sight.
"""

import math
from datetime import datetime
from typing import Literal

from msgspec import Struct

from upmrd_kubernetes import marks
from upmrd_kubernetes.objects import BatchJob, Pod
from upmrd_kubernetes.rules import LONGEST_SECONDS, Rules, WaitsFor, repeat_seconds

JobState = Literal["free", "held", "paused", "owners", "doubtful"]
"""All but `free` are suspended: the last two by someone else, or with marks that upmrd cannot vouch for."""
Use = tuple[float, float, float]
"""From when to when a Pod took what amount. The end is infinite while it runs."""


class Record(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A Job and its Pods share a `group`. One that is `over` will run no more."""

    uid: str
    group: str
    namespace: str
    name: str
    account: str
    created_at: float
    amount: float
    limit_seconds: float | None = None
    is_over: bool = False
    is_deleted: bool = False


class PodRecord(Record, tag="pod", frozen=True, kw_only=True):
    uses: tuple[Use, ...] = ()
    node: str = ""
    waits_for: WaitsFor = ""
    is_service: bool = False

    @property
    def is_running(self) -> bool:
        return bool(self.uses) and not self.is_over


class JobRecord(Record, tag="job", frozen=True, kw_only=True):
    """`edited_at` is when anyone but upmrd first changed its spec. `state_at` is when its state began."""

    version: str = ""
    generation: int = 1
    state: JobState = "free"
    state_at: float = 0.0
    mark: str | None = None
    until: str = ""
    edited_at: float = math.inf
    pod_amount: float = 0.0
    grace_seconds: float = 0.0
    repeat_seconds: float | None = None
    is_left_alone: bool = False
    cron_job: str = ""
    cron_job_objects: bool = False
    is_over_quota: bool = False

    @property
    def is_exempt(self) -> bool:
        return self.is_left_alone or self.cron_job_objects

    @property
    def can_be_paused_now(self) -> bool:
        return (
            self.state == "free"
            and self.mark is None
            and self.repeat_seconds is not None
            and not self.is_exempt
        )


def job_record(old: JobRecord | None, job: BatchJob, account: str, rules: Rules, now: float) -> JobRecord:
    about, template, mark = job.metadata, job.spec.template.spec, job.metadata.labels.get(marks.STATE)
    state, edited_at = _state(old, job, mark), old.edited_at if old else math.inf
    if old:
        # The generation counts changes to the spec, even unseen ones, and no user can set it.
        was_freed = old.state not in ("free", "owners") and state == "free" and mark is None
        if about.generation != old.generation + (was_freed or (old.state, state) == ("free", "paused")):
            edited_at = min(edited_at, now)
    return JobRecord(
        uid=about.uid,
        group=f"{about.namespace}/{about.uid}",
        namespace=about.namespace,
        name=about.name,
        account=old.account if old else account,
        created_at=_seconds(about.creation_timestamp, now),
        amount=rules.job_amount(job),
        limit_seconds=_limit(job.spec.active_deadline_seconds),
        is_over=any(
            one.type in ("Complete", "Failed") and one.status == "True" for one in job.status.conditions
        ),
        version=about.resource_version,
        generation=about.generation,
        state=state,
        state_at=old.state_at if old and old.state == state else now,
        mark=mark,
        until=about.annotations.get(marks.UNTIL, "")[:64],
        edited_at=edited_at,
        pod_amount=rules.pod_amount(template),
        grace_seconds=template.termination_grace_period_seconds,
        repeat_seconds=repeat_seconds(job),
        is_left_alone=rules.leaves_alone(job),
        cron_job=about.batch_owner("CronJob"),
        is_over_quota=bool(old and old.is_over_quota),
    )


def _state(old: JobRecord | None, job: BatchJob, mark: str | None) -> JobState:
    if not job.spec.suspend:
        return "free"
    if mark is None:
        return "owners"
    if old is None:
        return "held" if mark == "held" and job.metadata.generation == 1 else "doubtful"
    if old.state in ("free", "owners") and old.mark is not None:
        return "owners"  # It let the Job run and then suspended it, before the marks were taken off.
    if (old.state, mark) == ("free", "paused"):
        return "paused"
    return old.state if old.state in ("held", "paused") and old.mark == mark else "doubtful"


def pod_record(
    old: PodRecord | None, pod: Pod, account: str, rules: Rules, now: float, *, is_deleted: bool
) -> PodRecord:
    about, status, uses = pod.metadata, pod.status, old.uses if old else ()
    amount = rules.pod_amount(pod.spec, [*status.init_container_statuses, *status.container_statuses])
    is_over = is_deleted or status.phase in ("Succeeded", "Failed")
    if status.start_time and not uses:
        uses = ((status.start_time.timestamp(), math.inf, amount),)
    elif uses and not is_over and uses[-1][1] == math.inf and amount != uses[-1][2]:
        uses = (*ended(uses, now), (max(now, uses[-1][0]), math.inf, amount))
    return PodRecord(
        uid=about.uid,
        group=old.group if old else f"{about.namespace}/{about.batch_owner('Job') or about.uid}",
        namespace=about.namespace,
        name=about.name,
        account=old.account if old else account,
        created_at=_seconds(about.creation_timestamp, now),
        amount=amount,
        limit_seconds=_limit(pod.spec.active_deadline_seconds),
        is_over=is_over or bool(old and old.is_over),
        is_deleted=is_deleted,
        uses=ended(uses, _end(pod, now)) if is_over else uses,
        node=pod.spec.node_name,
        waits_for=rules.waits_for(pod),
        is_service=pod.spec.restart_policy == "Always",
    )


def ended(uses: tuple[Use, ...], at: float) -> tuple[Use, ...]:
    """An end that is known already stands."""
    if not uses or uses[-1][1] < math.inf:
        return uses
    start, _, amount = uses[-1]
    return (*uses[:-1], (start, max(at, start), amount))


def _end(pod: Pod, now: float) -> float:
    status = pod.status
    if status.phase not in ("Succeeded", "Failed"):  # It was removed before its kubelet had its say.
        return min(_seconds(pod.metadata.deletion_timestamp, now), now)
    ends = [one.state.terminated for one in (*status.init_container_statuses, *status.container_statuses)]
    times = [one.finished_at for one in ends if one and one.finished_at]
    # One that was evicted or refused may have no times of its own.
    if not any(
        one.state.terminated and one.state.terminated.finished_at for one in status.container_statuses
    ):
        times += [one.last_transition_time for one in status.conditions if one.last_transition_time]
    return _seconds(max(times, default=status.start_time), now)


def _seconds(instant: datetime | None, otherwise: float) -> float:
    return instant.timestamp() if instant else otherwise


def _limit(seconds: int | None) -> float | None:
    return min(seconds, LONGEST_SECONDS) if seconds else None
