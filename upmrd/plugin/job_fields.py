"""Lengths and counts as batch schedulers print them. They are cached, as a long queue repeats a few."""

import re
from functools import lru_cache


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
