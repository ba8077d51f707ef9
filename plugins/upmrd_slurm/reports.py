"""Jobs as `squeue` and `sacct` print them. Their text is parsed, as their JSON is slow and keeps changing."""

import re
import secrets
from dataclasses import dataclass
from functools import lru_cache

from upmrd.plugin import Job, SourceError, parse_count, parse_seconds
from upmrd_slurm.commands import Commands

_QUEUE_FIELDS = (
    *("JobArrayID", "StateCompact", "SubmitTime", "EligibleTime", "StartTime", "TimeLimit", "NumCPUs"),
    *("Reason", "Account", "Licenses", "Comment"),
)
_HISTORY_FIELDS = (
    "JobID",
    "Submit",
    "Eligible",
    "Start",
    "End",
    "ElapsedRaw",
    "TimelimitRaw",
    "AllocCPUS",
    "Account",
)
_OWN_CONDITIONS = ("JobHeld", "BeginTime", "Dependency", "JobArrayTaskLimit", "launch failed", "job requeued")
_JOB_ID = re.compile(r"[0-9]+([_+][0-9]+)?")
_last_queue: dict[tuple[str, float], dict[str, Job]] = {}


@dataclass(frozen=True, slots=True)
class Gated:
    """What releasing a job must keep."""

    other_licences: str
    comment: str


def queue(commands: Commands, licence: str, cpus_per_machine: float) -> list[Job]:
    mark, end = _mark(), _mark()
    layout = ",".join(f"{name}:{mark}" for name in _QUEUE_FIELDS[:-1]) + f",{_QUEUE_FIELDS[-1]}:{end}"
    printed = commands.run("squeue", "--all", "--local", "-h", "-r", "--states=PD,R,CF", f"--Format={layout}")
    lines = printed.replace(mark, "\0").split(f"{end}\n")[:-1]
    # Few lines change from one round to the next, and parsing them all would take longer than squeue does.
    known = _last_queue.get((licence, cpus_per_machine), {})
    jobs = {line: known.get(line) or _queued(line, licence, cpus_per_machine) for line in lines}
    _last_queue[licence, cpus_per_machine] = jobs
    return list(jobs.values())


def _queued(line: str, licence: str, cpus_per_machine: float) -> Job:
    fields = _fields("squeue", line, "\0", len(_QUEUE_FIELDS))
    number, state, submitted, eligible, start, limit, cpus, reason, account, licences, comment = fields
    waits = state == "PD"
    is_ready = eligible.isdigit() and not (waits and reason.startswith(_OWN_CONDITIONS))
    others = _without(licences, licence) if waits else None
    return Job(
        number,
        account,
        parse_count(cpus) / cpus_per_machine,
        float(submitted),
        float(eligible) if is_ready else None,
        parse_seconds(limit) or None,
        None if waits else float(start),
        gated=others is not None,
        extra=None if others is None else Gated(others, "" if comment == "(null)" else comment),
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
        number, submitted, eligible, start, end, elapsed, minutes, cpus, account = row
        if start.isdigit() and _JOB_ID.fullmatch(number) and (size := parse_count(cpus)):
            times = float(submitted), float(eligible if eligible.isdigit() else submitted)
            limit = 60.0 * int(minutes) if minutes.isdigit() and int(minutes) else None
            ran = float(elapsed) if end.isdigit() else None
            jobs.append(Job(number, account, size / cpus_per_machine, *times, limit, float(start), ran))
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
