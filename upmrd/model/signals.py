"""What a grid operator or an aggregator tells the site to do."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

LONGEST_EVENT = timedelta(days=7)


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


@dataclass(frozen=True)
class SignalBounds:
    """What the operator will follow. `max_hours` is 0 for no limit."""

    min_cap_kw: float = 0.0
    max_hours: float = 0.0

    def fault(self, signals: Iterable[Signal]) -> str:
        """Why an event with those signals is refused, if it is."""
        for one in signals:
            length = one.end - one.start if one.end else timedelta.max
            hours = f"lasts {length / timedelta(hours=1):,.4g} hours" if one.end else "has no end"
            if one.cap_kw is not None and one.cap_kw < self.min_cap_kw:
                return f"its cap of {one.cap_kw:,.12g} kW is below min_cap_kw ({self.min_cap_kw:,.12g})"
            if one.cap_kw is None and length > LONGEST_EVENT:
                return f"it {hours}, and a paid event lasts at most {LONGEST_EVENT.days} days"
            if self.max_hours and length > timedelta(hours=self.max_hours):
                return f"it {hours}, and max_hours is {self.max_hours:g}"
        return ""
