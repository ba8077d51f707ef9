"""What the daemon remembers in order to notice that its limits hide the load. Work is in requests."""

from typing import NamedTuple

from pydantic import Field

from upmrd.records.base import Record


class GivenLimit(NamedTuple):
    """A tenant's limit for one slot, or None if it was lifted, and the load that was forecast."""

    limit: float | None
    expected: float


class Suspicion(NamedTuple):
    """`slots_at_limit` starts below zero for a tenant whose load has been seen above its limit.

    Such a tenant `is_trusted` for good. Any other `must_run` after a slot at a limit well below its forecast.
    """

    slots_at_limit: int = 0
    was_at_limit: bool = False
    last_limit: float = 0.0
    is_proven: bool = False
    is_trusted: bool = False
    must_run: bool = False
    seems_hidden: bool = False


class LimitWatch(Record):
    """It holds for one way of reading the load, its `source`. `given` is by slot, until that is booked."""

    source: str = ""
    given: dict[int, dict[str, GivenLimit]] = Field({})
    suspicions: dict[str, Suspicion] = Field({})
