"""A log of jobs: Slurm's `sacct` output, the Standard Workload Format, or a plain table."""

import re
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from upmrd.plugin import (
    ConfigPath,
    Context,
    InputError,
    Job,
    JobLog,
    Partitions,
    ZoneName,
    hookimpl,
    machine_size,
)
from upmrd.plugin.tables import DateOrder, read_if_changed
from upmrd_jobs import sacct, swf, table
from upmrd_jobs.lines import first_lines

Format = Literal["table", "sacct", "swf"]
_SACCT_ONLY = ("gpus_per_machine", "partitions")


class Jobs(JobLog):
    """Jobs from `sacct` output, a file in the Standard Workload Format, or a plain table."""

    name = "jobs"

    path: ConfigPath = Field(description="The log. It may be gzipped.")
    format: Format | None = Field(None, description="The log's format, if it is not recognised.")
    timezone: ZoneName | None = Field(None, description="The zone of times for which the file gives none.")
    date_order: DateOrder | None = Field(None, description="How to read a table's date such as 01/02/2024.")
    cpus_per_machine: float | None = Field(None, gt=0, le=1e6, description="Count CPUs, and divide by this.")
    gpus_per_machine: float | None = Field(None, gt=0, le=1e6, description="Count GPUs, and divide by this.")
    partitions: Partitions | None = Field(None, description="Count only the jobs that ran in these.")
    swf_account: swf.AccountField = Field("user", description="The SWF field that names the account.")
    swf_start: datetime | None = Field(
        None, description="When an SWF log starts, in place of its header's date."
    )
    repeat_minutes: float = Field(
        0, ge=0, le=1440, description="The work that a job does again after a pause."
    )

    @model_validator(mode="after")
    def _counts_one_thing(self) -> Self:
        if self.cpus_per_machine or self.gpus_per_machine:
            machine_size(self.cpus_per_machine, self.gpus_per_machine)
        return self

    def jobs(self, context: Context) -> tuple[Job, ...]:
        return read_if_changed(_read, self, self.path, context)


def _read(options: Jobs, context: Context) -> tuple[Job, ...]:
    path = options.path
    kind, per_machine = options.format or _format_of(path), options.cpus_per_machine
    pool = sacct.Pool(per_machine, options.gpus_per_machine, options.partitions)
    if kind != "sacct" and (keys := [key for key in _SACCT_ONLY if getattr(options, key)]):
        raise InputError(
            f"{path}: its format is {kind}, and only sacct's can be read with {' or '.join(keys)}; remove "
            f"that, or make the log, with its header, with `{pool.export}`"
        )
    unused = {
        "date_order": kind != "table",
        "swf_account": kind != "swf",
        "swf_start": kind != "swf",
        "timezone": kind == "swf" and not (options.swf_start and options.swf_start.tzinfo is None),
    }
    for key in (key for key in unused if unused[key] and key in options.model_fields_set):
        context.warn(f"{path}: its format is {kind}, so `{key}` has no effect; remove it")
    if kind == "swf":
        jobs = swf.read(
            path, options.swf_account, options.swf_start, options.timezone, per_machine or 1, context
        )
    elif kind == "sacct":
        jobs = sacct.read(path, options.timezone, pool, context)
    else:
        jobs = table.read(path, options.timezone, options.date_order, context)
        if per_machine:
            raise InputError(f"{path}: a table gives machines, not CPUs; remove cpus_per_machine")
    if not jobs:
        raise InputError(f"{path}: has no job that ran and ended; export a longer period")
    if options.repeat_minutes:
        jobs = [replace(job, repeat_seconds=60 * options.repeat_minutes) for job in jobs]
    hours = sum(job.machines * (job.run_seconds or 0) for job in jobs) / 3600
    accounts = len({job.account for job in jobs})
    unit = "GPU-hours" if options.gpus_per_machine == 1 else "machine-hours"
    context.files.append(f"{path}: {kind}, {len(jobs):,} jobs of {accounts:,} accounts, {hours:,.10g} {unit}")
    return tuple(jobs)


def _format_of(path: Path) -> Format:
    try:
        lines = first_lines(path)
    except InputError:
        return "table"  # Its reader says what is wrong, and may know the file's kind.
    has_numbers = any(re.fullmatch(r"\s*(-?[\d.]+\s+){17}-?[\d.]+\s*", line) for line in lines)
    if has_numbers or re.match(r";\s*\w+:", lines[0]):
        return "swf"
    return "sacct" if sacct.is_row(lines[0]) or any(map(sacct.is_header, lines[:20])) else "table"


@hookimpl
def upmrd_job_logs() -> list[type[JobLog]]:
    return [Jobs]
