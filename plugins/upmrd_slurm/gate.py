"""Keeping the gate shut, and letting jobs through it.

It is a licence, as Slurm's holds and QOS limits never expire, and a start time would replace the user's.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import cast

from upmrd.plugin import InputError, Job, SourceError
from upmrd_slurm.commands import Commands, RefusedError
from upmrd_slurm.pool import Pool
from upmrd_slurm.reports import Gated, strays

NOTE = "upmrd holds this job until "
_BATCH = 200
_NOTES_IN_A_ROUND, _STRAYS_IN_A_ROUND = 200, 2000
_ATTEMPTS = 3
_stray_attempts: dict[Pool, Counter[tuple[str, float]]] = {}
# What Slurm says of a job that has started or gone since the queue was read.
_STALE = re.compile("Invalid job id|already finished|no longer pending|already completing", re.IGNORECASE)


def lease(commands: Commands, licence: str, seconds: float) -> None:
    """Reserve all of the licence for that long. A reservation that has run out is gone, and is made again."""
    name = f"reservation={licence}"
    if seconds < 1:
        if re.search(
            rf"^ReservationName={licence} ", commands.run("scontrol", "-o", "show", "reservations"), re.M
        ):
            commands.run("scontrol", "delete", name)
        return
    end = f"endtime=now+{int(seconds)}seconds"
    try:
        commands.run("scontrol", "update", name, end)
    except RefusedError:
        if (total := licence_total(commands, licence)) is None:
            raise InputError(f"Slurm has no licence {licence!r}; add it to Licenses in slurm.conf") from None
        with suppress(RefusedError):  # One that has ended may not have been purged yet.
            commands.run("scontrol", "delete", name)
        terms = "starttime=now", end, "users=root", "flags=license_only", f"licenses={licence}:{total}"
        commands.run("scontrol", "create", name, *terms)


def licence_total(commands: Commands, licence: str) -> int | None:
    found = re.search(
        rf"^LicenseName={licence} Total=(\d+)", commands.run("scontrol", "-o", "show", "licenses"), re.M
    )
    return int(found[1]) if found else None


def release(commands: Commands, jobs: Sequence[Job]) -> None:
    def change(gated: Gated) -> tuple[str, ...]:
        # Slurm 23.02 to 24.05.0 accept an empty list and may ignore it. Every version takes a comma for none.
        return f"licenses={gated.other_licences or ','}", *["comment="] * gated.comment.startswith(NOTE)

    _update(commands, ((job, change(cast(Gated, job.extra))) for job in jobs))


def release_strays(pool: Pool) -> None:
    """The dispatcher cannot check on jobs that it never sees, but it drops its lease if errors last."""
    jobs, before = strays(pool)[:_STRAYS_IN_A_ROUND], _stray_attempts.get(pool, Counter())
    _stray_attempts[pool] = Counter({job.key: before[job.key] + 1 for job in jobs})
    release(pool.commands, jobs)
    if stuck := [job.id for job in jobs if before[job.key] >= _ATTEMPTS]:
        raise SourceError(
            f"Slurm did not release job {stuck[0]!r}, which is not this pool's but has the licence "
            f"{pool.licence!r}; read slurmctld's log"
        )


def note(commands: Commands, held: Sequence[tuple[Job, str]]) -> None:
    """A user's own comment is left as it is."""
    changes = (
        (job, (f"comment={NOTE}{until}",))
        for job, until in held
        if not (old := cast(Gated, job.extra).comment).endswith(until) and (not old or old.startswith(NOTE))
    )
    _update(commands, islice(changes, _NOTES_IN_A_ROUND))


def _update(commands: Commands, changes: Iterable[tuple[Job, tuple[str, ...]]]) -> None:
    """One job's failure does not keep the others waiting."""
    by_change, failure = defaultdict(list), None
    for job, change in changes:
        by_change[change].append(job.id)
    for change, ids in by_change.items():
        for first in range(0, len(ids), _BATCH):
            try:
                commands.run("scontrol", "update", f"job={','.join(ids[first : first + _BATCH])}", *change)
            except RefusedError as error:
                if not all(map(_STALE.search, str(error).splitlines())):
                    failure = error
    if failure:
        raise failure
