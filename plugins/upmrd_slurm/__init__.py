"""Holding jobs in Slurm, behind a licence that a short reservation keeps from them. See docs/slurm.md."""

import time
from datetime import datetime
from typing import Annotated

from pydantic import Field

from upmrd.plugin import ConfigPath, Context, HoldOrders, Job, Scheduler, hookimpl
from upmrd_slurm import gate, reports, setup_check
from upmrd_slurm.commands import Commands

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,63}$")]
_CLOCK_MARGIN_SECONDS = 86_400


class Slurm(Scheduler):
    """A Slurm cluster: its accounts are the tenants, and its queue is the load."""

    name = "slurm"

    cpus_per_machine: float = Field(gt=0, le=1e6, description="Slurm's CPUs in one of `site.machines`.")
    licence: Name = Field(
        "upmrd", description="The licence that the submit filter adds, and its reservation."
    )
    commands: ConfigPath | None = Field(
        None, description="The folder of squeue and the rest, if not on PATH."
    )

    def queue(self, context: Context) -> list[Job]:
        return reports.queue(Commands(self.commands), self.licence, self.cpus_per_machine)

    def history(self, since: datetime, context: Context) -> list[Job]:
        # sacct refuses a start in its own future, as a rehearsal's clock may give.
        start = min(since.timestamp(), time.time() - _CLOCK_MARGIN_SECONDS)
        commands = Commands(self.commands)
        jobs = {job.key: job for job in reports.started(commands, self.licence, self.cpus_per_machine)}
        accounted = reports.history(commands, time.time() - start, self.cpus_per_machine)
        ended = {job.key: job for job in accounted if job.run_seconds is not None}
        return list(({job.key: job for job in accounted} | jobs | ended).values())

    def hold(self, orders: HoldOrders, context: Context) -> None:
        commands = Commands(self.commands)
        try:
            gate.lease(commands, self.licence, orders.lease_seconds)
        finally:
            gate.release(commands, orders.release)
        gate.note(commands, orders.held)

    def problems(self, context: Context) -> list[str]:
        return setup_check.problems(Commands(self.commands), self.licence)


@hookimpl
def upmrd_schedulers() -> list[type[Scheduler]]:
    return [Slurm]
