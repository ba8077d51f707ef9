"""A log of jobs: Slurm's `sacct` output, the Standard Workload Format, or a plain table."""

import gzip
import re
import zlib
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Literal

from pydantic import Field

from upmrd.plugin import ConfigPath, Context, InputError, Job, JobLog, ZoneName, hookimpl
from upmrd.plugin.tables import DateOrder
from upmrd_jobs import sacct, swf, table

Format = Literal["table", "sacct", "swf"]
_HEAD_BYTES = 8192


class Jobs(JobLog):
    """Jobs from `sacct` output, a file in the Standard Workload Format, or a plain table."""

    name = "jobs"

    path: ConfigPath = Field(description="The log. It may be gzipped.")
    format: Format | None = Field(None, description="Where the file's first lines do not show it.")
    timezone: ZoneName | None = Field(None, description="The zone of times for which the file gives none.")
    date_order: DateOrder | None = Field(None, description="How to read a table's date such as 01/02/2024.")
    cpus_per_machine: float | None = Field(None, gt=0, le=1e6, description="Count CPUs, and divide by this.")
    swf_account: swf.AccountField = Field("user", description="Which field of that format names the account.")
    swf_start: datetime | None = Field(None, description="When such a log starts, in place of its own date.")

    def jobs(self, context: Context) -> tuple[Job, ...]:
        try:
            status = self.path.stat()
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}; check the path") from None
        jobs, read = _read(self, status.st_mtime_ns, status.st_size)
        context.warnings += read.warnings
        context.files += read.files
        return jobs


@lru_cache(maxsize=2)
def _read(options: Jobs, modified: int, size: int) -> tuple[tuple[Job, ...], Context]:
    path, context = options.path, Context(datetime.now(UTC), Path())
    kind, per_machine = options.format or _format_of(path), options.cpus_per_machine
    if kind == "swf":
        jobs = swf.read(
            path, options.swf_account, options.swf_start, options.timezone, per_machine or 1, context
        )
    elif kind == "sacct":
        jobs = sacct.read(path, options.timezone, per_machine, context)
    elif per_machine:
        raise InputError(f"{path}: a table gives machines, not CPUs; remove cpus_per_machine")
    else:
        jobs = table.read(path, options.timezone, options.date_order, context)
    if not jobs:
        raise InputError(f"{path}: has no job that ran and ended; export a longer period")
    hours = sum(job.machines * (job.run_seconds or 0) for job in jobs) / 3600
    accounts = len({job.account for job in jobs})
    context.files.append(
        f"{path}: {kind}, {len(jobs):,} jobs of {accounts:,} accounts, {hours:,.10g} machine-hours"
    )
    return tuple(jobs), context


def _format_of(path: Path) -> Format:
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(b"\x1f\x8b"):
            with gzip.open(path) as file:
                head = file.read(_HEAD_BYTES)
    except (OSError, EOFError, zlib.error):
        return "table"  # Its reader says what is wrong.
    # Zero bytes are those of UTF-16.
    lines = head.replace(b"\0", b"").decode("ascii", "ignore").strip().splitlines()
    if any(re.fullmatch(r"\s*(-?[\d.]+\s+){17}-?[\d.]+\s*", line) for line in lines) or (
        lines and re.match(r";\s*\w+:", lines[0])
    ):
        return "swf"
    return "sacct" if any(sacct.is_header(line) for line in lines[:20]) else "table"


@hookimpl
def upmrd_job_logs() -> list[type[JobLog]]:
    return [Jobs]
