"""The Standard Workload Format of the Parallel Workloads Archive: 18 numbers for each job, -1 if unknown."""

import math
import re
from datetime import datetime
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

from upmrd.plugin import Context, InputError, Job
from upmrd_jobs.lines import numbered_lines

AccountField = Literal["user", "group", "queue", "partition"]
_ACCOUNT_AT = {"user": 11, "group": 12, "queue": 14, "partition": 15}
_FIELDS = 18
# The parts of a job that was checkpointed, which its own line sums up.
_PARTIAL = (2, 3, 4)


def read(
    path: Path,
    account: AccountField,
    start: datetime | None,
    timezone: str | None,
    cpus_per_machine: float,
    context: Context,
) -> list[Job]:
    if start and not start.tzinfo:
        if timezone is None:
            raise InputError("swf_start has no time zone; end it with Z or an offset, or set timezone")
        start = start.replace(tzinfo=ZoneInfo(timezone))
    origin, jobs, idle = start.timestamp() if start else None, [], 0
    for number, line in numbered_lines(path, context):
        if line.lstrip().startswith(";"):
            if origin is None and (stated := re.fullmatch(r"\s*;\s*UnixStartTime:\s*(\d{1,10})\s*", line)):
                origin = float(stated[1])
            continue
        fields = _numbers(line)
        if len(fields) != _FIELDS:
            raise InputError(f"{path} line {number}: should be {_FIELDS} numbers; correct it or take it out")
        if origin is None:
            raise InputError(f"{path}: has no UnixStartTime in its header; set swf_start to when it begins")
        submit, wait, ran, allocated, requested, limit = (fields[at] for at in (1, 2, 3, 4, 7, 8))
        cpus, submitted = allocated if allocated > 0 else requested, origin + submit
        if min(submit, ran) < 0 or cpus <= 0:
            idle += 1
        elif fields[10] not in _PARTIAL:
            names = f"{fields[0]:.0f}", f"{fields[_ACCOUNT_AT[account]]:.0f}"
            started = submitted + wait if wait >= 0 else None
            jobs.append(
                Job(
                    *names, cpus / cpus_per_machine, submitted, submitted, max(limit, 0) or None, started, ran
                )
            )
    if idle:
        context.warn(f"{path}: {idle:,} jobs have no time or size, and were left out")
    return jobs


def _numbers(line: str) -> list[float]:
    try:
        return [number for number in map(float, line.split()) if math.isfinite(number)]
    except ValueError:
        return []
