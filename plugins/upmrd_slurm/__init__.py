"""Holding jobs in Slurm, behind a licence that a short reservation keeps from them. See docs/slurm.md."""

import time
from collections.abc import Collection
from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from upmrd.plugin import ConfigPath, Context, HoldOrders, Job, Partitions, Scheduler, hookimpl
from upmrd_slurm import gate, reports, setup_check
from upmrd_slurm.commands import Commands
from upmrd_slurm.pool import Claims, Pool

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,63}$")]
_CLOCK_MARGIN_SECONDS = 86_400


class Slurm(Scheduler):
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

    @model_validator(mode="after")
    def _counts_one_thing(self) -> Self:
        if self.cpus_per_machine and self.gpus_per_machine:
            raise ValueError("cpus_per_machine and gpus_per_machine are both set; remove one")
        if not (self.cpus_per_machine or self.gpus_per_machine):
            raise ValueError("cpus_per_machine is missing; add it, or gpus_per_machine to count GPUs")
        return self

    @property
    def _pool(self) -> Pool:
        per_machine = self.gpus_per_machine or self.cpus_per_machine
        assert per_machine
        counts_gpus = self.gpus_per_machine is not None
        return Pool(Commands(self.commands), self.licence, self.partitions, counts_gpus, per_machine)

    def queue(self, context: Context) -> list[Job]:
        return reports.queue(self._pool)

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

    def problems(self, context: Context) -> list[str]:
        return setup_check.problems(self._pool)

    def claims(self) -> Collection[str]:
        return Claims(self._pool)


@hookimpl
def upmrd_schedulers() -> list[type[Scheduler]]:
    return [Slurm]
