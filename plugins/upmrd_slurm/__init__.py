"""Holding jobs in Slurm behind a reserved licence, and pausing them under a guard. See docs/slurm.md."""

import time
from collections.abc import Collection
from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from upmrd.plugin import (
    ConfigPath,
    Context,
    HoldOrders,
    Job,
    Partitions,
    PauseOrders,
    PausingScheduler,
    Scheduler,
    hookimpl,
    machine_size,
)
from upmrd_slurm import gate, guard, pausing, reports, setup_check
from upmrd_slurm.commands import Commands
from upmrd_slurm.pool import Claims, Pool

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,63}$")]
_CLOCK_MARGIN_SECONDS = 86_400


class Slurm(PausingScheduler):
    """A Slurm cluster: its accounts are the tenants, and its queue is the load."""

    name = "slurm"

    cpus_per_machine: float | None = Field(None, gt=0, le=1e6, description="Slurm's CPUs in one machine.")
    gpus_per_machine: float | None = Field(None, gt=0, le=1e6, description="Or else its GPUs in one.")
    partitions: Partitions | None = Field(None, description="Those whose jobs count, if not all.")
    licence: Name = Field(
        "upmrd", description="The licence that the submit filter adds, and its reservation."
    )
    commands: ConfigPath | None = Field(
        None, description="The folder of squeue and the rest, if not on PATH."
    )
    guard_user: str | None = Field(
        None,
        pattern=r"^[A-Za-z_][\w.@-]{0,63}$",
        description="upmrd's own user in Slurm. It turns pausing on.",
    )
    guard_partition: str = Field(
        "upmrd",
        pattern=r"^[\w.-]{1,64}$",
        description="A partition for that user alone, with the pool's nodes.",
    )

    @model_validator(mode="after")
    def _counts_one_thing(self) -> Self:
        machine_size(self.cpus_per_machine, self.gpus_per_machine)
        if self.guard_user and self.guard_partition in (self.partitions or ()):
            raise ValueError("guard_partition is one of the pool's partitions; give the guard one of its own")
        return self

    @property
    def _pool(self) -> Pool:
        per_machine = machine_size(self.cpus_per_machine, self.gpus_per_machine)
        counts_gpus = self.gpus_per_machine is not None
        counted = self.partitions, counts_gpus, per_machine
        return Pool(Commands(self.commands), self.licence, *counted, self.guard_user, self.guard_partition)

    def queue(self, context: Context) -> list[Job]:
        return pausing.marked(pool := self._pool, reports.queue(pool))

    def history(self, since: datetime, context: Context) -> list[Job]:
        # sacct refuses a start in its own future, as a rehearsal's clock may give.
        start = min(since.timestamp(), time.time() - _CLOCK_MARGIN_SECONDS)
        jobs = {job.key: job for job in reports.started(self._pool)}
        accounted = reports.history(self._pool, time.time() - start)
        ended = {job.key: job for job in accounted if job.run_seconds is not None}
        return list(({job.key: job for job in accounted} | jobs | ended).values())

    def hold(self, orders: HoldOrders, context: Context) -> None:
        commands = Commands(self.commands)
        try:
            gate.lease(commands, self.licence, orders.lease_seconds)
        finally:
            gate.release(commands, orders.release)
        gate.release_strays(self._pool)
        gate.note(commands, orders.held)

    def pause(self, orders: PauseOrders, context: Context) -> None:
        pausing.pause(self._pool, orders)

    def can_pause(self) -> bool:
        return self.guard_user is not None

    def problems(self, context: Context) -> list[str]:
        return setup_check.problems(self._pool) + guard.problems(self._pool)

    def claims(self) -> Collection[str]:
        return Claims(self._pool)


@hookimpl
def upmrd_schedulers() -> list[type[Scheduler]]:
    return [Slurm]
