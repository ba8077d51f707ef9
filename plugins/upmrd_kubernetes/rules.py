"""What a Job or a Pod is to upmrd: how large, whose, and whether it may be held or paused."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from lightkube.utils.quantity import parse_quantity

from upmrd_kubernetes.objects import BatchJob, ContainerStatus, Pod, PodSpec, ResourceQuota, Resources

RUN_NOW, PAUSABLE, REPEAT_MINUTES = "upmrd/run-now", "upmrd/pausable", "upmrd/repeat-minutes"
WaitsFor = Literal["", "room", "owner"]

MOST_AMOUNT, LONGEST_SECONDS = 1e7, 1e8
"""Users may ask for anything, and one absurd Job must not spoil the reading of the rest."""
_LONGEST_GRACE_SECONDS = 900
# Kueue owns `suspend`. Helm and Argo CD wait for their hooks, and give up after some minutes.
_MANAGED = ("kueue.x-k8s.io/queue-name", "helm.sh/hook", "argocd.argoproj.io/hook")
_OWN_CONDITION = re.compile("persistentvolumeclaim|pod (anti-)?affinity", re.IGNORECASE)


@dataclass(frozen=True)
class Rules:
    """An amount is of the `resource`: CPUs, or GPUs."""

    resource: str
    tenant_label: str | None
    own_namespace: str

    def account(self, namespace: str, *labels: Mapping[str, str]) -> str:
        """The first of the `labels` are the namespace's, which its users cannot change."""
        return next(filter(None, (some.get(self.tenant_label or "") for some in labels)), namespace)

    def pod_amount(self, spec: PodSpec, statuses: Sequence[ContainerStatus] = ()) -> float:
        """As the scheduler counts it. A resize counts once it has been granted."""
        granted = {one.name: one.resources for one in statuses if one.resources}
        sidecars = most = 0.0
        for one in spec.init_containers:
            amount = self._asked(granted.get(one.name, one.resources))
            most = max(most, sidecars + amount)
            sidecars += amount * (one.restart_policy == "Always")
        running = sidecars + sum(self._asked(granted.get(one.name, one.resources)) for one in spec.containers)
        whole = _quantity(spec.resources.requests.get(self.resource, "0")) or max(most, running)
        return min(whole + _quantity(spec.overhead.get(self.resource, "0")), MOST_AMOUNT)

    def job_amount(self, job: BatchJob) -> float:
        """Of the Pods that it would run at once."""
        spec = job.spec
        left = spec.parallelism if spec.completions is None else spec.completions - job.status.succeeded
        return min(max(min(spec.parallelism, left), 0) * self.pod_amount(spec.template.spec), MOST_AMOUNT)

    def leaves_alone(self, job: BatchJob) -> bool:
        """Whatever its CronJob's policy, and whether or not it is suspended."""
        about = job.metadata
        return (
            about.namespace == self.own_namespace
            or about.namespace.startswith("kube-")
            or len(about.owner_references) > bool(about.batch_owner("CronJob"))
            or job.spec.managed_by != "kubernetes.io/job-controller"
            or bool(job.spec.template.spec.scheduling_gates)
            or any(key in about.labels or key in about.annotations for key in _MANAGED)
            or _said(job, RUN_NOW) == "true"
        )

    def waits_for(self, pod: Pod) -> WaitsFor:
        """Only the scheduler's message tells why it found no node."""
        if pod.spec.node_name:
            return ""
        message = "".join(one.message for one in pod.status.conditions if one.type == "PodScheduled")
        if "Insufficient " in message:
            return "room"
        return "owner" if pod.spec.scheduling_gates or _OWN_CONDITION.search(message) else ""

    def room(self, quota: ResourceQuota) -> float:
        """The largest Pod that it would admit. One for only some Pods is not followed."""
        if quota.spec.scopes or quota.spec.scope_selector:
            return MOST_AMOUNT
        hard, used = quota.status.hard, quota.status.used
        left = {key: _quantity(hard[key]) - _quantity(used.get(key, "0")) for key in hard}
        if min(left.get("pods", 1), left.get("count/pods", 1)) < 1:
            return 0.0
        return min(left.get(key, MOST_AMOUNT) for key in (self.resource, f"requests.{self.resource}"))

    def _asked(self, resources: Resources) -> float:
        return _quantity(resources.requests.get(self.resource) or resources.limits.get(self.resource, "0"))


def repeat_seconds(job: BatchJob) -> float | None:
    """The work that a pause would lose. None unless the Job says clearly that it can resume."""
    minutes = _said(job, REPEAT_MINUTES) or "0"
    is_prompt = job.spec.template.spec.termination_grace_period_seconds <= _LONGEST_GRACE_SECONDS
    if _said(job, PAUSABLE) == "true" and is_prompt and re.fullmatch(r"[0-9]{1,6}(\.[0-9]{1,6})?", minutes):
        return 60 * float(minutes)
    return None


def _said(job: BatchJob, key: str) -> str:
    return job.metadata.annotations.get(key, "").strip().lower()


@lru_cache(maxsize=4096)
def _quantity(text: str) -> float:
    try:
        return float(parse_quantity(text) or 0)
    except (ValueError, ArithmeticError):
        return MOST_AMOUNT
