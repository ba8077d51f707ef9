"""What the daemon remembers in order to notice that its limits hide the load. Work is in requests."""

from typing import NamedTuple

from pydantic import Field

from upmrd.records.base import Record


class GivenLimit(NamedTuple):
    """A tenant's limit for one slot, or None if it was lifted, and the load that was forecast."""

    limit: float | None
    expected: float
    deadline_slots: int = 1


class Suspicion(NamedTuple):
    """A tenant `is_trusted` once its load has been seen above its limit, which also puts `signs` below zero.

    Until then it may hide work for `slots_at_limit` in a row, and its limit is lifted when that `must_run`.
    """

    signs: int = 0
    was_at_limit: bool = False
    last_limit: float = 0.0
    is_proven: bool = False
    is_trusted: bool = False
    slots_at_limit: int = 0
    must_run: bool = False
    seems_hidden: bool = False


class LimitWatch(Record):
    """It holds for one way of reading the load, its `source`. `given` is by slot, until that is booked."""

    source: str = ""
    given: dict[int, dict[str, GivenLimit]] = Field({})
    suspicions: dict[str, Suspicion] = Field({})
