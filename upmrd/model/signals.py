"""What a grid operator or an aggregator tells the site to do."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True)
class Signal:
    """A power cap, or without `cap_kw` a paid event. One with no `end` lasts until it is withdrawn."""

    start: datetime
    end: datetime | None
    cap_kw: float | None = None


@dataclass(frozen=True)
class GridEvent:
    """Its `id` stays the same when it changes. It is hidden until it is `announced`, if that is given.

    One that cannot be understood has a `fault` that says why, and is refused.
    """

    id: str
    signals: tuple[Signal, ...] = ()
    announced: datetime | None = None
    fault: str = ""
