"""Jobs as `squeue` and `sacct` print them. Their text is parsed, as their JSON is slow and keeps changing."""

import re
import secrets
from dataclasses import dataclass, replace
from functools import lru_cache

from upmrd.plugin import Job, SourceError, parse_count, parse_seconds
from upmrd_slurm.commands import Commands
from upmrd_slurm.nodes import cpus_taken

_QUEUE_FIELDS = (
    *("JobArrayID", "StateCompact", "SubmitTime", "EligibleTime", "StartTime", "TimeLimit", "Reason"),
    *("Account", "Deadline", "Reservation", "Licenses", "Comment"),
    *("NumCPUs", "NumNodes", "OverSubscribe", "Partition"),
)
_HISTORY_FIELDS = (
    *("JobID", "Submit", "Eligible", "Start", "End", "ElapsedRaw", "TimelimitRaw", "AllocCPUS", "AllocTRES"),
    "Account",
)
_STARTED = "R,CF,S,ST"
# Reasons for waiting, by how they begin.
_OWN_CONDITIONS = (
    *("JobHeld", "JobHold", "BeginTime", "Dependency", "JobArrayTaskLimit"),
    *("launch fail", "job requeued", "user env retrieval"),
)
_LIMITS = ("Assoc", "QOS", "Max", "Partition", "Account", "Invalid", "BadConstraints")
_JOB_ID = re.compile(r"[0-9]+([_+][0-9]+)?")
_last_queue: dict[tuple[str, float], dict[str, Job]] = {}


@dataclass(frozen=True, slots=True)
class Gated:
    """What releasing a job must keep."""

    other_licences: str
    comment: str


def queue(commands: Commands, licence: str, cpus_per_machine: float) -> list[Job]:
    lines = _listed(commands, f"PD,{_STARTED}", _QUEUE_FIELDS)
    # Few lines change from one round to the next, and parsing them all would take longer than squeue does.
    known = _last_queue.get((licence, cpus_per_machine), {})
    jobs = {line: known.get(line) or _queued(commands, line, licence, cpus_per_machine) for line in lines}
    _last_queue[licence, cpus_per_machine] = jobs
    return list(jobs.values())


def started(commands: Commands, licence: str, cpus_per_machine: float) -> list[Job]:
    """With how long each has run, which the accounts learn late. In `queue` it would change every line."""
    rows = (line.partition("\0") for line in _listed(commands, _STARTED, ("TimeUsed", *_QUEUE_FIELDS)))
    return [
        replace(_queued(commands, line, licence, cpus_per_machine), elapsed_seconds=parse_seconds(used))
        for used, _, line in rows
    ]


def _listed(commands: Commands, states: str, fields: tuple[str, ...]) -> list[str]:
    """A line for each job, with a null between its fields."""
    mark, end = _mark(), _mark()
    layout = ",".join(f"{name}:{mark}" for name in fields[:-1]) + f",{fields[-1]}:{end}"
    printed = commands.run(
        "squeue", "--all", "--local", "-h", "-r", f"--states={states}", f"--Format={layout}"
    )
    return printed.replace(mark, "\0").split(f"{end}\n")[:-1]


def _queued(commands: Commands, line: str, licence: str, cpus_per_machine: float) -> Job:
    fields = _fields("squeue", line, "\0", len(_QUEUE_FIELDS))
    number, state, submitted, eligible, start, limit, reason, account = fields[:8]
    deadline, reservation, licences, comment, cpus, nodes, sharing, partitions = fields[8:]
    waits = state == "PD" or not start.isdigit()
    is_ready = eligible.isdigit() and not (waits and reason.startswith(_OWN_CONDITIONS))
    others, size = _without(licences, licence) if waits else None, parse_count(cpus)
    if waits:
        size = cpus_taken(commands, size, parse_count(nodes.split("-")[0]), sharing, partitions)
    lacks_own_licence = reason == "Licenses" and others is None and licences not in (",", "(null)")
    return Job(
        number,
        account,
        size / cpus_per_machine,
        float(submitted),
        float(eligible) if is_ready else None,
        parse_seconds(limit) or None,
        None if waits else float(start),
        gated=others is not None,
        extra=None if others is None else Gated(others, "" if comment == "(null)" else comment),
        urgent=deadline.isdigit() or reservation not in ("", "(null)"),
        blocked=waits and (reason.startswith(_LIMITS) or lacks_own_licence),
        suspended=state == "S",
    )


def history(commands: Commands, seconds: float, cpus_per_machine: float) -> list[Job]:
    between = _mark()
    options = "--allusers", "--allocations", "--duplicates", "--local", "--noconvert", "-n", "-P"
    span = f"--starttime=now-{seconds:.0f}", "--endtime=now+60"
    printed = commands.run(
        "sacct", *options, *span, f"--delimiter={between}", f"--format={','.join(_HISTORY_FIELDS)}"
    )
    jobs = []
    for line in printed.split("\n")[:-1]:
        row = _fields("sacct", line, between, len(_HISTORY_FIELDS))
        number, submitted, eligible, start, end, elapsed, minutes, cpus, allocated, account = row
        # An array's task that was cancelled as it waited can have a start, but was allocated nothing.
        if start.isdigit() and allocated and _JOB_ID.fullmatch(number) and (size := parse_count(cpus)):
            times = float(submitted), float(eligible if eligible.isdigit() else submitted)
            limit = 60.0 * int(minutes) if minutes.isdigit() and int(minutes) else None
            ran, so_far = (float(elapsed), None) if end.isdigit() else (None, float(elapsed))
            machines = size / cpus_per_machine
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
