"""The fields that upmrd reads of Kubernetes objects. The rest is skipped as it is decoded."""

from datetime import datetime

import msgspec
from msgspec import field

Quantities = dict[str, str]


class Part(msgspec.Struct, rename="camel"):
    pass


class Owner(Part):
    api_version: str = ""
    kind: str = ""
    uid: str = ""


class Metadata(Part):
    name: str = ""
    namespace: str = ""
    uid: str = ""
    resource_version: str = ""
    generation: int = 0
    creation_timestamp: datetime | None = None
    deletion_timestamp: datetime | None = None
    labels: dict[str, str] = {}
    annotations: dict[str, str] = {}
    owner_references: list[Owner] = []

    def batch_owner(self, kind: str) -> str:
        """The uid of the Job or CronJob that owns it, if one does."""
        owners = (one for one in self.owner_references if (one.api_version, one.kind) == ("batch/v1", kind))
        return next((one.uid for one in owners), "")


class Object(Part):
    metadata: Metadata = field(default_factory=Metadata)


class Resources(Part):
    requests: Quantities = {}
    limits: Quantities = {}


class Container(Part):
    name: str = ""
    resources: Resources = field(default_factory=Resources)
    restart_policy: str = ""


class PodSpec(Part):
    containers: list[Container] = []
    init_containers: list[Container] = []
    resources: Resources = field(default_factory=Resources)
    overhead: Quantities = {}
    restart_policy: str = "Always"
    active_deadline_seconds: int | None = None
    termination_grace_period_seconds: int = 30
    scheduling_gates: list[Part] = []
    node_name: str = ""


class Condition(Part):
    type: str
    status: str
    message: str = ""
    last_transition_time: datetime | None = None


class Terminated(Part):
    finished_at: datetime | None = None


class ContainerState(Part):
    terminated: Terminated | None = None


class ContainerStatus(Part):
    name: str = ""
    state: ContainerState = field(default_factory=ContainerState)
    resources: Resources | None = None


class PodStatus(Part):
    phase: str = "Pending"
    start_time: datetime | None = None
    conditions: list[Condition] = []
    container_statuses: list[ContainerStatus] = []
    init_container_statuses: list[ContainerStatus] = []


class PodTemplate(Object):
    spec: PodSpec = field(default_factory=PodSpec)


class Pod(PodTemplate):
    status: PodStatus = field(default_factory=PodStatus)


class JobSpec(Part):
    template: PodTemplate = field(default_factory=PodTemplate)
    parallelism: int = 1
    completions: int | None = None
    active_deadline_seconds: int | None = None
    suspend: bool = False
    managed_by: str = "kubernetes.io/job-controller"


class JobStatus(Part):
    succeeded: int = 0
    conditions: list[Condition] = []


class BatchJob(Object):
    spec: JobSpec = field(default_factory=JobSpec)
    status: JobStatus = field(default_factory=JobStatus)


class CronJobSpec(Part):
    concurrency_policy: str = "Allow"


class CronJob(Object):
    spec: CronJobSpec = field(default_factory=CronJobSpec)


class QuotaSpec(Part):
    scopes: list[str] = []
    scope_selector: Part | None = None


class QuotaStatus(Part):
    hard: Quantities = {}
    used: Quantities = {}


class ResourceQuota(Object):
    spec: QuotaSpec = field(default_factory=QuotaSpec)
    status: QuotaStatus = field(default_factory=QuotaStatus)


class LeaseSpec(Part):
    renew_time: datetime | None = None
    lease_duration_seconds: int = 0


class Lease(Object):
    spec: LeaseSpec = field(default_factory=LeaseSpec)
