"""The part of a cluster that one source stands for."""

import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from upmrd_slurm.commands import Commands


@dataclass(frozen=True)
class Pool:
    commands: Commands
    licence: str
    partitions: tuple[str, ...] | None
    counts_gpus: bool
    per_machine: float
    guard_user: str | None = None
    guard_partition: str = ""

    @property
    def pause_name(self) -> str:
        """Of the reservation of paused jobs' nodes, and of their guard."""
        return f"{self.licence}_paused"

    def has(self, partitions: str, *, waits: bool) -> bool:
        """A waiting job that might start elsewhere is no pool's, as its hold might never be paid for."""
        names = partitions.split(",")
        return self.partitions is None or set(names if waits else names[:1]) <= set(self.partitions)


class Claims(Collection[str]):
    """Those of a pool with no `partitions` contain each partition of its cluster, whatever its name."""

    def __init__(self, pool: Pool) -> None:
        folder = pool.commands.folder
        self._cluster = f" of the cluster at {os.path.normpath(folder)}" if folder else ""
        self._has_all = pool.partitions is None
        named = [f"the Slurm partition {name!r}" for name in pool.partitions or ()]
        claims = f"the Slurm licence {pool.licence!r}", *(named or ["every Slurm partition"])
        self._listed = [claim + self._cluster for claim in claims]

    def __contains__(self, claim: object) -> bool:
        partition = rf"the Slurm partition \S+{re.escape(self._cluster)}"
        return claim in self._listed or (self._has_all and bool(re.fullmatch(partition, str(claim))))

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)
