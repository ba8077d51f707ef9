"""The guard: a small job that resumes the paused ones if upmrd stops renewing their reservation.

Its script is also the record of which jobs upmrd paused. Only upmrd's user can write one. It needs
a partition of its own: Slurm loses track of a job that resumes on a CPU that its own partition is using, and
then starts other jobs on all its CPUs.
"""

import re
import shlex
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from upmrd_slurm.commands import Commands, RefusedError
from upmrd_slurm.pool import Pool

GRACE_SECONDS = 30
"""The reservation outlasts the lease by this, so that no job takes the nodes before the guard acts."""
LIMIT_MINUTES = 60
_SCRIPT = """#!/bin/sh
# upmrd's guard. Cancelling it resumes the jobs that upmrd has paused.
JOBS='{jobs}'
PATH=$PATH:{folder}
export SLURM_TIME_FORMAT=%s
resume() {{
    until stopped=$(squeue -h -r --all --states=S --Format=JobArrayID:@,SubmitTime:); do sleep 2; done
    for job in $JOBS; do
        if printf '%s\\n' "$stopped" | grep -qxF "$job"; then scontrol resume "${{job%@*}}" || again=1; fi
    done
}}
finish() {{
    again=1
    while [ -n "$again" ]; do again=; resume; [ -z "$again" ] || sleep 2; done
    exit
}}
trap finish TERM
trap exit USR1
while :; do
    if shown=$(scontrol -o show reservations); then
        end=$(printf '%s\\n' "$shown" | sed -n 's/^ReservationName={name} .* EndTime=\\([0-9]*\\) .*/\\1/p')
        [ "$(date +%s)" -lt "$((${{end:-0}} - {grace}))" ] || finish
    fi
    sleep 2 & wait $!
done
"""


@dataclass(frozen=True)
class Guard:
    id: str
    submitted_at: float
    is_running: bool
    jobs: frozenset[tuple[str, float]]


def guards(pool: Pool) -> list[Guard]:
    """Those that are waiting or running, oldest first."""
    which = f"--user={pool.guard_user}", f"--name={pool.pause_name}", "--states=PD,CF,R"
    printed = pool.commands.run("squeue", "--all", "--local", "-h", *which, "--sort=i", "--format=%A %V %t")
    rows = map(str.split, printed.splitlines())
    return [Guard(one, float(at), state == "R", _jobs_of(pool.commands, one, at)) for one, at, state in rows]


def submit(pool: Pool, jobs: Collection[tuple[str, float]]) -> str:
    """Returns its id."""
    script = _SCRIPT.format(
        jobs=" ".join(f"{number}@{submitted:.0f}" for number, submitted in sorted(jobs)),
        folder=shlex.quote(str(pool.commands.folder or "/usr/bin")),
        name=pool.pause_name,
        grace=GRACE_SECONDS,
    )
    options = "--parsable", f"--reservation={pool.pause_name}", *_options(pool)
    return pool.commands.run("sbatch", *options, script=script).strip().partition(";")[0]


def retire(commands: Commands, old: Collection[Guard]) -> None:
    """Without resuming anything."""
    for one in old:
        with suppress(RefusedError):  # It has just ended.
            commands.run("scancel", *("--batch", "--signal=USR1") * one.is_running, one.id)


def problems(pool: Pool) -> list[str]:
    if pool.guard_user is None:
        return []
    try:
        guards(pool)
        pool.commands.run("sbatch", "--test-only", *_options(pool), script="#!/bin/sh\n")
    except RefusedError as error:
        fix = f"add the partition {pool.guard_partition!r} to slurm.conf, or correct guard_user"
        return [f"Slurm would refuse the guard of paused jobs ({error}); {fix}"]
    return []


def _options(pool: Pool) -> tuple[str, ...]:
    # A suspended job keeps its memory, so the default may be more than is left.
    memory = ("--mem=64M",) * ("MEMORY" in pool.commands.config().get("SelectTypeParameters", "").upper())
    plain = "--ntasks=1", "--requeue", "--chdir=/", "--output=/dev/null", f"--time={LIMIT_MINUTES}"
    return *plain, *memory, f"--partition={pool.guard_partition}", f"--job-name={pool.pause_name}"


@lru_cache(maxsize=16)
def _jobs_of(commands: Commands, number: str, submitted: str) -> frozenset[tuple[str, float]]:
    listed = re.search(r"^JOBS='(.*)'$", commands.run("scontrol", "write", "batch_script", number, "-"), re.M)
    pairs = (one.split("@") for one in (listed[1].split() if listed else ()))
    return frozenset((job, float(at)) for job, at in pairs)
