"""Jobs' fields as batch schedulers print them. Parsing is cached, as a long queue repeats a few values."""

import re
from functools import lru_cache
from typing import Annotated

from pydantic import BeforeValidator


@lru_cache(maxsize=1024)
def parse_seconds(text: str) -> float | None:
    """A length such as 1-02:30:00, 02:30:00 or 30:00, in whole seconds. None for any other text."""
    if not (found := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)(?:\.\d+)?", text)):
        return None
    units = zip(found.groups(), (86_400, 3600, 60, 1), strict=True)
    return sum(float(part or 0) * unit for part, unit in units)


@lru_cache(maxsize=1024)
def parse_count(text: str) -> float:
    """A count such as 48, 1.50K or 2M, where K is 1,024. Any other text is a ValueError."""
    if not (found := re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?)([KM]?)", text)):
        raise ValueError(f"{text[:40]!r} is not a count")
    return float(found[1]) * {"": 1, "K": 2**10, "M": 2**20}[found[2]]


@lru_cache(maxsize=1024)
def parse_gpus(text: str) -> float:
    """The GPUs in Slurm's TRES, such as cpu=8,gres/gpu=2. A count that is not one is a ValueError."""
    counts = dict(re.findall(r"(?:^|,)gres/gpu(:[^=,]+)?=([^,]*)", text))
    # The count without a type includes those with one.
    return parse_count(counts[""]) if "" in counts else sum(map(parse_count, counts.values()))


def machine_size(cpus_per_machine: float | None, gpus_per_machine: float | None) -> float:
    """Whichever of those two options is set. A ValueError unless exactly one is."""
    if cpus_per_machine and gpus_per_machine:
        raise ValueError("cpus_per_machine and gpus_per_machine are both set; remove one")
    if not (size := cpus_per_machine or gpus_per_machine):
        raise ValueError("cpus_per_machine is missing; add it, or gpus_per_machine to count GPUs")
    return size


def _partition_names(names: object) -> list[str]:
    listed = names if isinstance(names, list | tuple) else ()
    if not listed or not all(isinstance(one, str) and re.fullmatch(r"[^\s,*]+", one) for one in listed):
        raise ValueError('should list each name on its own, as in ["gpu", "debug"]; leave it out for all')
    return sorted(set(listed))


Partitions = Annotated[tuple[str, ...], BeforeValidator(_partition_names)]
"""The names of some of a cluster's partitions."""
