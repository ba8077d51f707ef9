"""Suspending jobs under a reservation of their nodes, and never without a guard."""

import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from upmrd.plugin import Job, PauseOrders, SourceError
from upmrd_slurm import guard
from upmrd_slurm.commands import RefusedError
from upmrd_slurm.pool import Pool

Key = tuple[str, float]
_BATCH = 200
_GUARD_START_SECONDS, _HANDOVER_SECONDS = 20, 6
_ordered: dict[Pool, tuple[float, set[Key]]] = {}
"""Until when on the monotonic clock, and which. It tells whose jobs they are if their guard is lost."""


class _Started(NamedTuple):
    is_suspended: bool
    nodes: str


def marked(pool: Pool, queue: list[Job]) -> list[Job]:
    """With the jobs that upmrd suspended shown as paused."""
    stopped = {job.key for job in queue if job.suspended} if pool.guard_user else set()
    ours = _ours(pool, guard.guards(pool) if stopped else (), stopped)
    return [replace(job, paused=True) if job.key in ours else job for job in queue] if ours else queue


def pause(pool: Pool, orders: PauseOrders) -> None:
    old, started = guard.guards(pool), _started(pool)
    ours = _ours(pool, old, {key for key, one in started.items() if one.is_suspended})
    asked = {job.key for job in orders.paused if orders.lease_seconds >= 1}
    coming = {key for key in asked if key in started and not started[key].is_suspended}
    # One that will not resume stays with the guard, which goes on trying.
    kept = (ours & asked) | coming | _resume(pool, ours - asked)
    _ordered[pool] = time.monotonic() + orders.lease_seconds, kept
    if not kept:
        return _end(pool, old)
    is_fresh = len(old) == 1 and time.time() - old[0].submitted_at < 30 * guard.LIMIT_MINUTES
    _reserve(pool, {started[key].nodes for key in kept}, orders.lease_seconds)
    if is_fresh and old[0].jobs == kept and old[0].is_running:
        return _order(pool, "suspend", coming)
    try:
        new = guard.submit(pool, kept)
        _order(pool, "suspend", coming)
        # The old guard stays until the new one runs, unless that seems to need its CPU.
        has_started = _starts(pool, new, _HANDOVER_SECONDS)
        guard.retire(pool.commands, old)
        if not (has_started or _starts(pool, new, _GUARD_START_SECONDS - _HANDOVER_SECONDS)):
            raise SourceError(
                f"job {new}, which guards the paused jobs, did not start in {_GUARD_START_SECONDS} s, so "
                f"they are resumed; add a node that always has room to the partition {pool.guard_partition!r}"
            )
    except SourceError:
        if not _resume(pool, kept):
            _end(pool, guard.guards(pool))
        raise


def _ours(pool: Pool, guards: Sequence[guard.Guard], stopped: set[Key]) -> set[Key]:
    until, ordered = _ordered.get(pool, (0.0, set()))
    ordered &= stopped if time.monotonic() < until else set()
    return ordered | (stopped & guards[-1].jobs if guards else set())


def _started(pool: Pool) -> dict[Key, _Started]:
    layout = "--Format=JobArrayID: ,SubmitTime: ,StateCompact: ,NodeList:"
    printed = pool.commands.run("squeue", "--all", "--local", "-h", "-r", "--states=R,S", layout)
    return {
        (number, float(at)): _Started(state == "S", nodes)
        for number, at, state, nodes in map(str.split, printed.splitlines())
    }


def _order(pool: Pool, what: str, jobs: Collection[Key]) -> None:
    """One may have ended since it was listed. What really happened is read back from the queue."""
    ids = sorted(number for number, _ in jobs)
    for first in range(0, len(ids), _BATCH):
        with suppress(RefusedError):
            pool.commands.run("scontrol", what, ",".join(ids[first : first + _BATCH]))


def _resume(pool: Pool, jobs: set[Key]) -> set[Key]:
    """Returns those that are still suspended."""
    _order(pool, "resume", jobs)
    return {key for key, one in _started(pool).items() if key in jobs and one.is_suspended} if jobs else set()


def _reserve(pool: Pool, nodes: Collection[str], lease_seconds: float) -> None:
    """Slurm would give a suspended job's CPUs to the next job."""
    name, run = f"reservation={pool.pause_name}", pool.commands.run
    terms = (
        f"endtime=now+{int(lease_seconds) + guard.GRACE_SECONDS}seconds",
        f"nodes={','.join(sorted(nodes))}",
    )
    try:
        run("scontrol", "update", name, *terms)
    except RefusedError:
        with suppress(RefusedError):  # One that has ended may not have been purged yet.
            run("scontrol", "delete", name)
        # With flex, the guard may have a time limit that reaches past the reservation's end.
        run(
            "scontrol",
            "create",
            name,
            "starttime=now",
            *terms,
            f"users={pool.guard_user}",
            "flags=ignore_jobs,overlap,flex",
        )


def _starts(pool: Pool, number: str, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not any(one.id == number and one.is_running for one in guard.guards(pool)):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
    return True


def _end(pool: Pool, guards: Sequence[guard.Guard]) -> None:
    """A reservation cannot be deleted until its guard has gone, so it is cut short first."""
    guard.retire(pool.commands, guards)
    for what in (("update", "endtime=now+1seconds"), ("delete",)):
        with suppress(RefusedError):
            pool.commands.run("scontrol", what[0], f"reservation={pool.pause_name}", *what[1:])
