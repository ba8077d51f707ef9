"""What a waiting job will take. Slurm shows what it asked for, even if it gets whole nodes."""

import math
import re
import time
from collections import defaultdict
from functools import lru_cache

from upmrd.plugin import parse_gpus
from upmrd_slurm.commands import Commands

_KEPT_SECONDS = 600
# Such as gres:gpu or gres:gpu:a100:2. Newer versions write gres/gpu.
_GPUS_PER_NODE = re.compile(r"(?:^|,)gres[:/]gpu(?::[^:=,]+)??(?:[:=](\d+))?(?=,|$)")


def cpus_taken(commands: Commands, cpus: float, nodes: float, sharing: str, partitions: str) -> float:
    """Whole nodes are taken to be the largest that the job's partitions have."""
    if not (sizes := _whole_nodes(commands, sharing, partitions)):
        return cpus
    each = max(cpus for cpus, _ in sizes)
    return each * max(nodes, math.ceil(cpus / each))


def gpus_taken(
    commands: Commands, gpus: float, per_node: str, nodes: float, sharing: str, partitions: str
) -> float:
    """`gpus` is Slurm's total, which misses nodes that the job's CPUs need or that its user has added."""
    if _shares_no_node(commands, _period()):
        return 0.0  # Slurm will record no GPUs for it, so a hold would never be paid for.
    if gpus and (asked := _GPUS_PER_NODE.findall(per_node)):
        gpus = nodes * sum(int(count or 1) for count in asked)
    on_nodes = [gpus for _, gpus in _whole_nodes(commands, sharing, partitions)]
    # A whole node comes with its GPUs, but a job that asks for none may get a node that has none.
    if not any(on_nodes) or not (gpus or all(on_nodes)):
        return gpus
    each = max(on_nodes)
    return each * max(nodes, math.ceil(gpus / each))


def has_gpus(commands: Commands, partitions: tuple[str, ...] | None) -> bool:
    sizes = _read_sizes(commands)
    return any(gpus for name in partitions or sizes for _, gpus in sizes.get(name, ()))


def _period() -> int:
    return int(time.monotonic() // _KEPT_SECONDS)


def _whole_nodes(commands: Commands, sharing: str, partitions: str) -> list[tuple[int, float]]:
    """The sizes of node that a job may get whole. There are none if it shares its nodes."""
    period = _period()
    if sharing != "NO" and not _shares_no_node(commands, period):
        return []
    sizes = _sizes(commands, period)
    return [size for name in partitions.split(",") for size in sizes.get(name, [(1, 0.0)])]


@lru_cache(maxsize=16)
def _shares_no_node(commands: Commands, period: int) -> bool:
    return commands.config().get("SelectType") == "select/linear"


@lru_cache(maxsize=16)
def _sizes(commands: Commands, period: int) -> dict[str, set[tuple[int, float]]]:
    return _read_sizes(commands)


def _read_sizes(commands: Commands) -> dict[str, set[tuple[int, float]]]:
    """The CPUs and GPUs of each partition's nodes."""
    sizes = defaultdict(set)
    printed = commands.run("scontrol", "-o", "--all", "show", "nodes")
    for cpus, partitions, tres in re.findall(r" CPUTot=(\d+) .*? Partitions=(\S+) .*?CfgTRES=(\S*)", printed):
        for name in partitions.split(","):
            sizes[name].add((max(int(cpus), 1), parse_gpus(tres)))
    return sizes
