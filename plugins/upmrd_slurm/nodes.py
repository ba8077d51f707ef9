"""How many CPUs a waiting job will take. Slurm shows those that it asked for, even if it gets whole nodes."""

import math
import re
import time
from collections import defaultdict
from functools import lru_cache

from upmrd_slurm.commands import Commands

_KEPT_SECONDS = 600


def cpus_taken(commands: Commands, cpus: float, nodes: float, sharing: str, partitions: str) -> float:
    """Whole nodes are taken to be the largest that the job's partitions have."""
    period = int(time.monotonic() // _KEPT_SECONDS)
    if sharing != "NO" and not _shares_no_node(commands, period):
        return cpus
    largest = _largest_nodes(commands, period)
    each = max(largest.get(name, 1) for name in partitions.split(","))
    return each * max(nodes, math.ceil(cpus / each))


@lru_cache(maxsize=1)
def _shares_no_node(commands: Commands, period: int) -> bool:
    return commands.config().get("SelectType") == "select/linear"


@lru_cache(maxsize=1)
def _largest_nodes(commands: Commands, period: int) -> dict[str, int]:
    """The CPUs of each partition's."""
    largest: dict[str, int] = defaultdict(lambda: 1)
    printed = commands.run("scontrol", "-o", "--all", "show", "nodes")
    for cpus, partitions in re.findall(r" CPUTot=(\d+) .*? Partitions=(\S+)", printed):
        for name in partitions.split(","):
            largest[name] = max(largest[name], int(cpus))
    return largest
