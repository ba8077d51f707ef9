"""The time for which a list of jobs is whole, so that an hour without any was idle and not left out.

No log says so itself. An export also holds the jobs that were waiting or running as it began, however long
before they came, and a few such jobs must not make the weeks since then look idle.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.jobs import Job, ready_at
from upmrd.model.times import instant_of

_HOUR_SECONDS, _DAY_SECONDS, _WEEK_SECONDS = 3600, 86_400, 7 * 86_400
# The shares of the usual rate below which jobs are strays. Where none ended either, less doubt is needed.
_STRAY_RATE, _UNENDED_RATE = 0.1, 0.5


@dataclass(frozen=True, eq=False)
class Coverage:
    """From `start` to the `last` job that counts. `came` is when each job did, in order."""

    start: float
    last: float
    came: Floats

    @classmethod
    def of(cls, jobs: Sequence[Job]) -> "Coverage":
        came = np.sort(np.fromiter(map(ready_at, jobs), float))
        start, last = _past_strays(came), -_past_strays(-came[::-1])
        ends = np.fromiter(map(_earliest_end, jobs), float)
        first_end = ends[ends > start].min(initial=np.inf)
        return cls(_past_unended(came[(start <= came) & (came <= last)], first_end), last, came)

    def doubts(self) -> Iterator[str]:
        """What was taken for granted."""
        for side, edge, strays in (
            ("before", self.start, self.came < self.start),
            ("after", self.last, self.came > self.last),
        ):
            if strays.any():
                yield (
                    f"far fewer jobs than usual came {side} {_day(edge)} ({strays.sum():,} in all), so that "
                    "time is taken as unknown, not as idle; to cover it, export a longer period"
                )
        within = np.unique(self.came[(self.start <= self.came) & (self.came <= self.last)])
        if lulls := [pair for pair in pairwise(within.tolist()) if pair[1] - pair[0] > _WEEK_SECONDS]:
            first, stop = max(lulls, key=lambda pair: pair[1] - pair[0])
            yield (
                f"no job came from {_day(first)} to {_day(stop)}, which is taken as a quiet time; if the log "
                "lacks those days, export it again"
            )


def _earliest_end(job: Job) -> float:
    return np.inf if job.run_seconds is None else (job.started_at or ready_at(job)) + job.run_seconds


def _past_strays(came: Floats) -> float:
    """The first time, unless a few lie far ahead of the rest, beyond a lull that the middle half never has.

    The jobs of one hour count once, as an array may be thousands.
    """
    times = came[np.unique(came // _HOUR_SECONDS, return_index=True)[1]]
    outer = (len(times) + 1) // 4
    if not outer:
        return float(came[0])
    usual_gaps = np.diff(times[outer : max(len(times) - outer, outer + 2)])
    strays = _thinnest(times[: outer + 1], _STRAY_RATE / usual_gaps.mean())
    lull = np.diff(times[: strays + 1]).max(initial=0)
    return float(times[strays if lull > max(2 * usual_gaps.max(), _DAY_SECONDS) else 0])


def _past_unended(came: Floats, first_end: float) -> float:
    """An export holds no job that ended before it began, so it may have begun as late as the first end."""
    if not (later := int((came > first_end).sum())):
        return float(came[0])
    times = np.append(came[came < first_end], first_end)
    start = times[_thinnest(times, _UNENDED_RATE * later / (came[-1] - first_end))]
    return float(start if start - came[0] > _DAY_SECONDS else came[0])


def _thinnest(times: Floats, per_second: float) -> int:
    """How many of the first times fall furthest short of that rate, if any do."""
    return int(np.argmax((times - times[0]) * per_second - np.arange(len(times))))


def _day(seconds: float) -> str:
    return f"{instant_of(int(seconds)):%Y-%m-%d %H:%M} UTC"
