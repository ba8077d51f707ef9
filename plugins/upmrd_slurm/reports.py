"""Jobs as `squeue` and `sacct` print them. Their text is parsed, as their JSON is slow and keeps changing."""

import re
import secrets
from dataclasses import dataclass, replace
from functools import lru_cache

from upmrd.plugin import Job, SourceError, parse_count, parse_gpus, parse_seconds
from upmrd_slurm.commands import Commands
from upmrd_slurm.nodes import cpus_taken, gpus_taken
from upmrd_slurm.pool import Pool

_QUEUE_FIELDS = (
    *("JobArrayID", "StateCompact", "SubmitTime", "EligibleTime", "StartTime", "TimeLimit", "Reason"),
    *("Account", "Deadline", "Reservation", "Licenses", "Comment"),
    *("NumCPUs", "NumNodes", "OverSubscribe", "Partition"),
)
_GPU_FIELDS = (*_QUEUE_FIELDS, "tres-alloc", "tres-per-node")
_HISTORY_FIELDS = (
    *("JobID", "Submit", "Eligible", "Start", "End", "ElapsedRaw", "TimelimitRaw", "AllocCPUS", "AllocTRES"),
    *("Account", "Partition", "User"),
)
PAUSABLE = "upmrd:pausable"
_STARTED = "R,CF,S,ST"
# Reasons for waiting, by how they begin.
_OWN_CONDITIONS = (
    *("JobHeld", "JobHold", "BeginTime", "Dependency", "JobArrayTaskLimit"),
    *("launch fail", "job requeued", "user env retrieval"),
)
_LIMITS = ("Assoc", "QOS", "Max", "Partition", "Account", "Invalid", "BadConstraints")
_JOB_ID = re.compile(r"[0-9]+([_+][0-9]+)?")
_last_queue: dict[Pool, dict[str, Job]] = {}
"""The whole cluster's jobs. Those that are not the pool's take none of its machines."""


@dataclass(frozen=True, slots=True)
class Gated:
    """What releasing a job must keep."""

    other_licences: str
    comment: str


def queue(pool: Pool) -> list[Job]:
    lines = _listed(pool.commands, f"PD,{_STARTED}", _queue_fields(pool))
    # Few lines change from one round to the next, and parsing them all would take longer than squeue does.
    known = _last_queue.get(pool, {})
    jobs = _last_queue[pool] = {line: known.get(line) or _queued(pool, line) for line in lines}
    return [job for job in jobs.values() if job.machines]


def strays(pool: Pool) -> list[Job]:
    """The jobs that the last `queue` left out, though they wait for the pool's licence."""
    return [job for job in _last_queue.get(pool, {}).values() if not job.machines and job.gated]


def started(pool: Pool) -> list[Job]:
    """With how long each has run, which the accounts learn late. In `queue` it would change every line."""
    lines = _listed(pool.commands, _STARTED, ("TimeUsed", *_queue_fields(pool)))
    return [
        replace(job, elapsed_seconds=parse_seconds(used))
        for used, _, line in (line.partition("\0") for line in lines)
        if (job := _queued(pool, line)).machines
    ]


def _queue_fields(pool: Pool) -> tuple[str, ...]:
    return *(_GPU_FIELDS if pool.counts_gpus else _QUEUE_FIELDS), *("UserName",) * bool(pool.guard_user)


def _listed(commands: Commands, states: str, fields: tuple[str, ...]) -> list[str]:
    """A line for each job, with a null between its fields."""
    mark, end = _mark(), _mark()
    layout = ",".join(f"{name}:{mark}" for name in fields[:-1]) + f",{fields[-1]}:{end}"
    printed = commands.run(
        "squeue", "--all", "--local", "-h", "-r", f"--states={states}", f"--Format={layout}"
    )
    return printed.replace(mark, "\0").split(f"{end}\n")[:-1]


def _queued(pool: Pool, line: str) -> Job:
    fields = _fields("squeue", line, "\0", len(_queue_fields(pool)))
    number, state, submitted, eligible, start, limit, reason, account = fields[:8]
    deadline, reservation, licences, comment = fields[8:12]
    is_guard = bool(pool.guard_user) and fields.pop() == pool.guard_user
    waits = state == "PD" or not start.isdigit()
    is_ready = eligible.isdigit() and not (waits and reason.startswith(_OWN_CONDITIONS))
    others = _without(licences, pool.licence) if waits else None
    lacks_own_licence = reason == "Licenses" and others is None and licences not in (",", "(null)")
    return Job(
        number,
        account,
        _size(pool, fields[12:], waits=waits) / pool.per_machine * (not is_guard),
        float(submitted),
        float(eligible) if is_ready else None,
        parse_seconds(limit) or None,
        None if waits else float(start),
        gated=others is not None,
        extra=None if others is None else Gated(others, "" if comment == "(null)" else comment),
        urgent=deadline.isdigit() or reservation not in ("", "(null)"),
        blocked=waits and (reason.startswith(_LIMITS) or lacks_own_licence),
        suspended=state == "S",
        # Slurm cannot suspend a job that is still being set up, or one part of a heterogeneous one.
        pausable=bool(pool.guard_user)
        and fields[15] != pool.guard_partition
        and PAUSABLE in comment
        and state in ("PD", "R", "S")
        and "+" not in number,
    )


def _size(pool: Pool, fields: list[str], *, waits: bool) -> float:
    """The CPUs or GPUs that a job takes of the pool's."""
    cpus, nodes, sharing, partitions, *resources = fields
    if not pool.has(partitions, waits=waits):
        return 0.0
    size = parse_gpus(resources[0]) if pool.counts_gpus else parse_count(cpus)
    if not waits:
        return size
    least_nodes = parse_count(nodes.split("-")[0])
    if pool.counts_gpus:
        return gpus_taken(pool.commands, size, resources[1], least_nodes, sharing, partitions)
    return cpus_taken(pool.commands, size, least_nodes, sharing, partitions)


def history(pool: Pool, seconds: float) -> list[Job]:
    between = _mark()
    options = "--allusers", "--allocations", "--duplicates", "--local", "--noconvert", "-n", "-P"
    span = f"--starttime=now-{seconds:.0f}", "--endtime=now+60"
    printed = pool.commands.run(
        "sacct", *options, *span, f"--delimiter={between}", f"--format={','.join(_HISTORY_FIELDS)}"
    )
    jobs = []
    for line in printed.split("\n")[:-1]:
        row = _fields("sacct", line, between, len(_HISTORY_FIELDS))
        if row.pop() == pool.guard_user:
            continue
        number, submitted, eligible, start, end, elapsed, minutes, cpus, allocated, account, partition = row
        # An array's task that was cancelled as it waited can have a start, but was allocated nothing.
        if not (start.isdigit() and allocated and _JOB_ID.fullmatch(number)):
            continue
        size = parse_gpus(allocated) if pool.counts_gpus else parse_count(cpus)
        if size and pool.has(partition, waits=False):
            times = float(submitted), float(eligible if eligible.isdigit() else submitted)
            limit = 60.0 * int(minutes) if minutes.isdigit() and int(minutes) else None
            ran, so_far = (float(elapsed), None) if end.isdigit() else (None, float(elapsed))
            machines = size / pool.per_machine
            jobs.append(
                Job(number, account, machines, *times, limit, float(start), ran, elapsed_seconds=so_far)
            )
    return jobs


def _mark() -> str:
    """A separator that is new each time, so that no comment or name can hold it."""
    return f"#{secrets.token_hex(5)}"


def _fields(program: str, line: str, between: str, count: int) -> list[str]:
    if len(fields := line.split(between)) != count:
        raise SourceError(f"{program} printed another layout than was asked for; is it Slurm 22.05 or newer?")
    return fields


@lru_cache(maxsize=1024)
def _without(licences: str, ours: str) -> str | None:
    """None if ours is not among them."""
    listed = licences.replace(";", ",").split(",")
    others = [one for one in listed if re.split("[:*]", one)[0] != ours]
    return None if others == listed else ",".join(others)
