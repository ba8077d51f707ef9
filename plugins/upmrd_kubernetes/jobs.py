"""From the records of a Job and its Pods, or of a Pod alone, to one of upmrd's jobs."""

import math
from collections import defaultdict
from collections.abc import Collection
from itertools import pairwise

from msgspec import Struct

from upmrd.plugin import ENDLESS_SECONDS, Job, Span
from upmrd_kubernetes.records import JobRecord, PodRecord
from upmrd_kubernetes.rules import MOST_AMOUNT

_CRUMB = 1e-6


class Ran(Struct, frozen=True, array_like=True):
    """All that the history needs. Its spans are in amounts, so a machine's size can be corrected later."""

    id: str
    account: str
    submitted_at: float
    limit_seconds: float | None
    urgent: bool
    repeat_seconds: float
    spans: tuple[Span, ...]

    @classmethod
    def of(cls, job: JobRecord | None, pods: Collection[PodRecord]) -> "Ran":
        spans = _spans(pods, job.edited_at if job else math.inf)
        if job:
            urgent = job.is_exempt or (job.edited_at < math.inf and not spans)
            named = f"{job.namespace}/{job.name}", job.account, job.created_at
            return cls(*named, job.limit_seconds, urgent, job.repeat_seconds or 0.0, spans)
        pod = first_of(pods)
        limit = ENDLESS_SECONDS if pod.is_service and spans and not pod.limit_seconds else pod.limit_seconds
        return cls(f"{pod.namespace}/pod/{pod.name}", pod.account, pod.created_at, limit, True, 0.0, spans)

    def in_machines(self, per_machine: float) -> tuple[Span, ...]:
        return tuple(one._replace(machines=one.machines / per_machine) for one in self.spans)

    def ended_job(self, per_machine: float) -> Job:
        spans = self.in_machines(per_machine)
        seconds = sum(one.end - one.start for one in spans)
        machines = sum((one.end - one.start) * one.machines for one in spans) / seconds
        asked = self.id, self.account, machines, self.submitted_at, self.submitted_at, self.limit_seconds
        return Job(
            *asked,
            spans[0].start,
            seconds,
            urgent=self.urgent,
            repeat_seconds=self.repeat_seconds,
            spans=spans,
        )


def first_of(pods: Collection[PodRecord]) -> PodRecord:
    return min(pods, key=lambda pod: (pod.created_at, pod.uid))


def has_ended(job: JobRecord | None, pods: Collection[PodRecord]) -> bool:
    return (job is None or job.is_over) and all(pod.is_over for pod in pods)


def present_job(
    job: JobRecord | None, pods: Collection[PodRecord], per_machine: float, *, is_crowded: bool
) -> Job | None:
    """None if it takes and wants nothing. In a crowded cluster others would take a paused Job's place."""
    ran, state = Ran.of(job, pods), job.state if job else "free"
    spans, pending = ran.in_machines(per_machine), [pod for pod in pods if not (pod.is_over or pod.uses)]
    running = sum(pod.amount for pod in pods if pod.is_running)
    wanted = (job.amount if job else 0.0) or sum(pod.amount for pod in pending)
    # Pods that are only asked for must not count: a pause is credited on this.
    amount = (running if state == "free" else 0.0) or wanted or (ran.spans[-1].machines if spans else 0.0)
    if not amount:
        return None
    is_ready = bool(spans) or not (
        state == "owners" or (pending and all(pod.waits_for == "owner" for pod in pending))
    )
    can_stop = job is not None and job.can_be_paused_now and running > 0 and not is_crowded
    is_willing = job is not None and job.repeat_seconds is not None and not ran.urgent
    return Job(
        ran.id,
        ran.account,
        min(amount, MOST_AMOUNT) / per_machine,
        ran.submitted_at,
        ran.submitted_at if is_ready else None,
        ran.limit_seconds,
        started_at=spans[0].start if spans else None,
        gated=state == "held" and not spans,
        extra=job and job.uid,
        urgent=ran.urgent,
        blocked=bool(job and job.is_over_quota),
        suspended=bool(spans) and (state == "paused" or (state != "free" and not running)),
        pausable=can_stop or (is_willing and (state == "paused" or not spans)),
        paused=state == "paused" and bool(spans),
        repeat_seconds=ran.repeat_seconds,
        spans=spans,
    )


def _spans(pods: Collection[PodRecord], edited_at: float) -> tuple[Span, ...]:
    """The sum of the Pods' amounts, from each change to the next."""
    if not pods:
        return ()
    changes: dict[float, float] = defaultdict(float, {edited_at: 0.0})
    for start, end, amount in (use for pod in pods for use in pod.uses):
        changes[start] += amount
        changes[end] -= amount
    spans, amount = [], 0.0
    for start, end in pairwise(sorted(changes)):
        if (amount := round(amount + changes[start], 6)) > _CRUMB:
            spans.append(Span(start, end, min(amount, MOST_AMOUNT), start < edited_at))
    return tuple(spans)
