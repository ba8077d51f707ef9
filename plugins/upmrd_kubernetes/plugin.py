"""The `kubernetes` scheduler. It imports the client only once it is used, as that is an optional extra."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Self

from pydantic import Field, PrivateAttr, model_validator

from upmrd.plugin import (
    ConfigPath,
    Context,
    HoldOrders,
    Job,
    PauseOrders,
    PausingScheduler,
    Scheduler,
    SourceError,
    hookimpl,
    machine_size,
)

if TYPE_CHECKING:
    from upmrd_kubernetes.connection import Connection

_KEY = r"^([a-z0-9.-]{1,253}/)?[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$"


class Kubernetes(PausingScheduler):
    """A Kubernetes cluster: its namespaces or a label are the tenants, and its Pods are the load."""

    name = "kubernetes"

    cpus_per_machine: float | None = Field(None, ge=0.1, le=1e6, description="The CPUs in one machine.")
    gpus_per_machine: float | None = Field(None, ge=0.1, le=1e6, description="Or else the GPUs in one.")
    gpu_resource: str = Field("nvidia.com/gpu", pattern=_KEY, description="What Pods ask for to get a GPU.")
    tenant_label: str | None = Field(None, pattern=_KEY, description="The label that names the account.")
    kubeconfig: ConfigPath | None = Field(None, description="For commands outside the cluster.")
    namespace: str | None = Field(
        None, pattern=r"^[a-z0-9-]{1,63}$", description="The chart's namespace, if not the account's own."
    )
    webhook_listen: str = Field(
        "0.0.0.0:9788",
        pattern=r"^(\[[0-9A-Fa-f:.]+\]|[\w.-]+):[0-9]{1,5}$",
        description="Where the admission webhook listens, as HOST:PORT.",
    )
    certificate_folder: ConfigPath = Field(
        Path("/etc/upmrd-webhook"), description="The folder of the webhook's tls.crt and tls.key."
    )
    _connection: "Connection | None" = PrivateAttr(None)

    @model_validator(mode="after")
    def _can_work(self) -> Self:
        machine_size(self.cpus_per_machine, self.gpus_per_machine)
        if self.cpus_per_machine and "gpu_resource" in self.model_fields_set:
            raise ValueError("gpu_resource has no effect with cpus_per_machine; remove one")
        if not find_spec("lightkube"):
            raise ValueError("the Kubernetes client is not installed; install upmrd[kubernetes]")
        return self

    def watch(self, context: Context) -> None:
        with self._connected(context) as connection:
            connection.watch()

    def queue(self, context: Context) -> list[Job]:
        with self._connected(context) as connection:
            return connection.queue(context)

    def history(self, since: datetime, context: Context) -> list[Job]:
        with self._connected(context) as connection:
            return connection.history(since, context)

    def history_begins(self, context: Context) -> datetime:
        with self._connected(context) as connection:
            return connection.history_begins()

    def hold(self, orders: HoldOrders, context: Context) -> None:
        with self._connected(context) as connection:
            connection.watch().hold(orders, context.now.timestamp())

    def pause(self, orders: PauseOrders, context: Context) -> None:
        with self._connected(context) as connection:
            connection.watch().pause(orders, context.now.timestamp())

    def problems(self, context: Context) -> list[str]:
        with self._connected(context) as connection:
            return connection.problems()

    def claims(self) -> Collection[str]:
        cluster = f"the Kubernetes cluster of {self.kubeconfig or 'its own account'}"
        return cluster, f"the webhook address {self.webhook_listen}"

    def close(self) -> None:
        """Ends its threads. The daemon has no need to, as it ends the process."""
        if self._connection:
            self._connection.close()
        self._connection = None

    @contextmanager
    def _connected(self, context: Context) -> Iterator["Connection"]:
        from upmrd_kubernetes.api import ApiError
        from upmrd_kubernetes.connection import Connection, Setup

        try:
            if self._connection is None:
                setup = Setup(
                    self.kubeconfig,
                    self.namespace,
                    self.gpu_resource if self.gpus_per_machine else "cpu",
                    machine_size(self.cpus_per_machine, self.gpus_per_machine),
                    self.tenant_label,
                    self.webhook_listen,
                    self.certificate_folder,
                )
                self._connection = Connection(setup, context.state_dir or context.cache_dir)
            self._connection.set_clock(context.now)
            yield self._connection
        except ApiError as error:
            raise SourceError(str(error)) from None


@hookimpl
def upmrd_schedulers() -> list[type[Scheduler]]:
    return [Kubernetes]
