"""What Slurm's `sacct --parsable2` prints, with its header."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from zoneinfo import ZoneInfo

from upmrd.plugin import Context, InputError, Job, parse_count, parse_gpus, parse_seconds
from upmrd_jobs.lines import numbered_lines

EXPORT = "sacct -aXDP -S DATE -o JobID,Account,Submit,Eligible,Start,End,ElapsedRaw,Timelimit,NNodes,NCPUS"
_NAMES = {
    "id": ("jobid", "jobidraw"),
    "account": ("account",),
    "submit": ("submit",),
    "eligible": ("eligible",),
    "start": ("start",),
    "end": ("end",),
    "elapsed": ("elapsedraw", "elapsed"),
    "limit": ("timelimitraw", "timelimit"),
    "nodes": ("allocnodes", "nnodes"),
    "cpus": ("alloccpus", "ncpus"),
    "gpus": ("alloctres",),
    "partition": ("partition",),
    "state": ("state",),
}
# Users write these, so they may hold the separator.
_FREE_TEXT = ("jobname", "comment", "workdir", "submitline", "constraints")
_UNKNOWN = ("", "unknown", "none", "n/a", "invalid")
_NO_LIMIT = (*_UNKNOWN, "unlimited", "infinite", "partition_limit", "0", "00:00:00")
_ENDED = ("COMPLETED", "CANCELLED", "FAILED", "TIMEOUT", "NODE_FAIL", "PREEMPTED", "OUT_OF_MEMORY")
# A length that went below 0 in Slurm's unsigned count.
_WRAPPED = re.compile(r"-[0-9]+|[0-9]{10,}")
_MOST_LINES_ABOVE_HEADER = 1000


@dataclass(frozen=True)
class Pool:
    """Which of a log's jobs count, and in what."""

    cpus_per_machine: float | None
    gpus_per_machine: float | None
    partitions: tuple[str, ...] | None

    @property
    def export(self) -> str:
        return EXPORT + (",Partition,AllocTRES" if self.gpus_per_machine or self.partitions else "")


def is_header(line: str) -> bool:
    """With any separator, so that the wrong one gets a message of its own."""
    line = line[:8192].lower()
    return bool(re.search(r'(^|[|,;"\s])jobid(raw)?($|[|,;"\s])', line)) and not re.search(
        "run.seconds", line
    )


def is_row(line: str) -> bool:
    """Whether it is a job's, as the first is after `--noheader`."""
    return bool(
        re.match(r"[0-9]\S*[|\s]", line) and re.search(r"[|\s]([-0-9]{10}T[:0-9]{8}|[0-9]{10})[|\s]", line)
    )


def read(path: Path, timezone: str | None, pool: Pool, context: Context) -> list[Job]:
    lines = numbered_lines(path, context)
    heading = _heading(path, lines, pool)
    columns = _Columns(path, heading, timezone, pool, context)
    jobs, left_out, partitions = {}, Counter[str](), set()
    for number, line in lines:
        if line == heading:  # Several exports in one file.
            continue
        try:
            cells = columns.cells(line)
            # A job that has started is in one partition, which Slurm puts first.
            partitions.add(partition := cells.get("partition", "").split(",")[0])
            job = "elsewhere" if pool.partitions and partition not in pool.partitions else columns.job(cells)
        except ValueError as error:
            raise InputError(f"{path} line {number}: {error}") from None
        if isinstance(job, Job):
            jobs[job.key] = job
        else:
            left_out[job] += 1
    if absent := [name for name in pool.partitions or () if name not in partitions]:
        known = ", ".join(sorted(partitions - {""})[:20]) or "none"
        message = f"{path}: has no job in {', '.join(map(repr, absent))}; correct partitions (it has {known})"
        if not jobs:
            raise InputError(message)
        context.warn(message)
    if left_out["no GPU"] and not (jobs or left_out["running"]):
        raise InputError(
            f"{path}: no job{' in those partitions' * bool(pool.partitions)} has a GPU; remove "
            "gpus_per_machine, or add gres/gpu to AccountingStorageTRES in slurm.conf and later make the log "
            f"again with `{pool.export}`"
        )
    if left_out["step"] and len(left_out) == 1 and not jobs:
        raise InputError(
            f"{path}: every JobID has a point, as a job's step has; make it with `{pool.export}`"
        )
    if running := left_out["running"]:
        context.warn(f"{path}: {running:,} jobs had not ended, and were left out")
    if columns.derived:
        context.warn(
            f"{path}: {len(columns.derived):,} jobs, such as {columns.derived[0]}, lack Submit, Start or "
            "Elapsed, which was worked out from their other times"
        )
    return list(jobs.values())


def _heading(path: Path, lines: Iterator[tuple[int, str]], pool: Pool) -> str:
    """Blank if there is none."""
    for number, line in islice(lines, _MOST_LINES_ABOVE_HEADER):
        if is_header(line):
            return line
        if is_row(line):
            raise InputError(
                f"{path} line {number}: the header is missing above this job; make the log, without "
                f"--noheader, with `{pool.export}`"
            )
    return ""


class _Columns:
    def __init__(self, path: Path, heading: str, timezone: str | None, pool: Pool, context: Context) -> None:
        per_machine = pool.gpus_per_machine or pool.cpus_per_machine
        self.derived: list[str] = []
        """The ids of jobs with a blank that other fields made up for."""
        self._headings = [name.strip().lower() for name in heading.split("|")]
        self._zone, self._per_machine = ZoneInfo(timezone) if timezone else None, per_machine or 1
        self._at = {
            role: self._headings.index(found[0])
            for role, names in _NAMES.items()
            if (found := [name for name in names if name in self._headings])
        }
        without_gpus = "cpus" if per_machine or "nodes" not in self._at else "nodes"
        self._size = "gpus" if pool.gpus_per_machine else without_gpus
        needed = ["id", "account", "submit", self._size]
        needed += ["start", "end"] * ("elapsed" not in self._at) + ["partition"] * bool(pool.partitions)
        if len(self._headings) < 2 or '"' in heading:
            raise InputError(
                f"{path}: has no header with columns parted by |; make it with `{pool.export}`, "
                "and do not save it again from a spreadsheet"
            )
        if missing := [role for role in needed if role not in self._at]:
            raise InputError(f"{path}: has no {_NAMES[missing[0]][-1]} column; make it with `{pool.export}`")
        if not per_machine:
            counted = "each node that a job touches" if self._size == "nodes" else "each CPU"
            context.warn(f"{path}: {counted} counts as a machine; if that is wrong, set cpus_per_machine")
        if "limit" not in self._at:
            context.warn(f"{path}: has no Timelimit column, so backfill and likely lengths are rough; add it")

    def cells(self, line: str) -> dict[str, str]:
        cells = line.split("|")
        surplus = len(cells) - len(self._headings)
        free = [at for at, name in enumerate(self._headings) if name in _FREE_TEXT]
        if surplus < 0 or (
            surplus and (not free or any(free[0] < at < free[-1] for at in self._at.values()))
        ):
            raise ValueError(
                f"has {len(cells)} fields for {len(self._headings)} headings; export it without job names"
            )
        if surplus:
            del cells[free[0] : free[0] + surplus]
        return {role: cells[at].strip() for role, at in self._at.items()}

    def job(self, cells: dict[str, str]) -> Job | str:
        """Or else why the line is not a job that ran."""
        if "." in cells["id"]:
            return "step"
        submitted, ready, started, ended = (
            self._time(cells, role) for role in ("submit", "eligible", "start", "end")
        )
        state, elapsed = cells.get("state", "").upper(), cells.get("elapsed", "")
        is_known = elapsed.lower() not in _UNKNOWN and not _WRAPPED.fullmatch(elapsed)
        ran = self._seconds(cells, "elapsed", 1) if is_known else None
        lacks_start = "start" in cells and started is None
        if (lacks_start and not ran) or state == "PENDING":
            return "never ran"
        if not (size := self._count(cells)):
            return "no GPU" if self._size == "gpus" else "never ran"
        lacks_end = "end" in cells and ended is None and not state.startswith(_ENDED)
        if lacks_end or state in ("RUNNING", "SUSPENDED"):
            return "running"
        if submitted is None or lacks_start or ("elapsed" in cells and ran is None):
            self.derived.append(cells["id"])
        if ran is None:
            ran = self._start_to_end(cells, started, ended)
        if lacks_start and ended:
            started = ended - ran
        if (submitted := submitted or ready or started) is None:
            raise ValueError("has no submit time; correct it or take it out")
        if not ran and "_" in cells["id"]:  # An array's cancelled tasks are given a start.
            return "never ran"
        limit = None if cells.get("limit", "").lower() in _NO_LIMIT else self._seconds(cells, "limit", 60)
        machines, ready = size / self._per_machine, max(ready or 0, submitted)
        return Job(cells["id"], cells["account"], machines, submitted, ready, limit, started, ran)

    def _start_to_end(self, cells: dict[str, str], started: float | None, ended: float | None) -> float:
        if started is None or ended is None:
            raise ValueError("has no Elapsed, nor both Start and End; correct it or take it out")
        if ended < started:  # It may have ended in the hour that is repeated.
            ended = self._time(cells, "end", fold=1) or ended
        if ended < started:
            raise ValueError("ends before it starts; correct it or take it out")
        return ended - started

    def _count(self, cells: dict[str, str]) -> float:
        text = cells[self._size]
        if self._size != "gpus" and text.lower() in _UNKNOWN:
            allocated = dict(re.findall(r"([^,=]+)=([^,]*)", cells.get("gpus", "")))
            text = allocated.get(self._size.removesuffix("s"), text)
        try:
            return (parse_gpus if self._size == "gpus" else parse_count)(text)
        except ValueError as error:
            raise ValueError(f"its size {error}; correct it or take it out") from None

    def _time(self, cells: dict[str, str], role: str, fold: int = 0) -> float | None:
        if (text := cells.get(role, "")).lower() in _UNKNOWN:
            return None
        if re.fullmatch(r"[0-9]{9,10}", text):
            return float(text)
        try:
            time = datetime.fromisoformat(text)
        except ValueError:
            raise ValueError(
                f"{role} is {text[:40]!r}, which is not a time; unset SLURM_TIME_FORMAT"
            ) from None
        if not (time.tzinfo or self._zone):
            raise ValueError("its times have no zone; set timezone to that of the host that ran sacct")
        return (time if time.tzinfo else time.replace(tzinfo=self._zone, fold=fold)).timestamp()

    def _seconds(self, cells: dict[str, str], role: str, raw_seconds: int) -> float:
        text = cells[role]
        if self._headings[self._at[role]].endswith("raw") and re.fullmatch(r"[0-9]{1,10}", text):
            return float(text) * raw_seconds
        if (seconds := parse_seconds(text)) is None:
            raise ValueError(f"{role} is {text[:40]!r}, which is not a length such as 1-02:30:00")
        return seconds
