"""How long a job is likely to run, from the shares of their time limits that others like it have used."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from operator import attrgetter

import numpy as np

from upmrd.model.arrays import Floats, quantiles
from upmrd.model.jobs import Job, is_endless

OUTCOMES = 8
_CHANCES = (np.arange(OUTCOMES) + 0.5) / OUTCOMES
_NOMINAL_LIMIT_SECONDS = 86_400
_LEAST_ALIKE, _MOST_ALIKE = 10, 200

Shape = tuple[str, float, float | None]
"""A job's account, machines and limit."""
_shape_of = attrgetter("account", "machines", "limit_seconds")


@dataclass(frozen=True)
class JobLengths:
    """For each kind of job, some equally likely shares of the limit. With none, jobs run to their limits."""

    shares: Mapping[str, list[float]]

    def seconds(self, jobs: Sequence[Job], now: float) -> Floats:
        """A row of equally likely times still to run for each job, in rising order."""
        shapes: dict[Shape, int] = {}
        rows = np.array(
            [shapes.setdefault(shape, len(shapes)) for shape in map(_shape_of, jobs)], dtype=np.int64
        )
        shares = np.array([self._shares(shape) for shape in shapes]).reshape(-1, OUTCOMES)[rows]
        limits = np.array([limit or _NOMINAL_LIMIT_SECONDS for *_, limit in shapes], dtype=float)[rows, None]
        ran = np.maximum(now - np.array([job.started_at or now for job in jobs], dtype=float), 0)[:, None]
        # A job that has outlived some outcomes has the others, and its limit, in their place.
        lengths = np.hstack([shares * limits, np.maximum(limits, 1.1 * ran)])
        outlived = (lengths[:, :-1] < ran).sum(axis=1, keepdims=True)
        places = outlived + np.arange(OUTCOMES) * (OUTCOMES + (outlived > 0) - outlived) // OUTCOMES
        return np.asarray(np.sort(np.take_along_axis(lengths, places, axis=1) - ran, axis=1))

    def of_new(self, job: Job) -> Floats:
        """The same for one job that has not started, and quicker."""
        return np.multiply(self._shares(_shape_of(job)), limit_of(job))

    def _shares(self, shape: Shape) -> Sequence[float]:
        return next((self.shares[kind] for kind in _kinds(*shape) if kind in self.shares), (1.0,) * OUTCOMES)


class PastLengths:
    """The latest shares of each kind of job."""

    def __init__(self) -> None:
        self._by_kind: dict[str, deque[float]] = defaultdict(partial(deque, maxlen=_MOST_ALIKE))
        self._outcomes: dict[str, list[float]] = {}

    def with_more(self, ended: Iterable[Job]) -> JobLengths:
        """The jobs come oldest first. A service shows nothing, and one of no length never really ran."""
        changed = {}
        for job in ended:
            is_telling = job.run_seconds and not is_endless(job)
            for kind in _kinds(job.account, job.machines, job.limit_seconds) if is_telling else ():
                changed[kind] = self._by_kind[kind]
                changed[kind].append((job.run_seconds or 0.0) / limit_of(job))
        for kind, shares in changed.items():
            if len(shares) >= _LEAST_ALIKE:
                self._outcomes[kind] = quantiles(np.array(shares), _CHANCES).round(5).tolist()
        return JobLengths(dict(self._outcomes))


def limit_of(job: Job) -> float:
    return job.limit_seconds or _NOMINAL_LIMIT_SECONDS


@lru_cache(maxsize=65_536)
def _kinds(account: str, machines: float, limit_seconds: float | None) -> tuple[str, ...]:
    """The most alike first."""
    span = math.frexp(limit_seconds)[1] if limit_seconds else "none"
    return f"{span} {math.frexp(machines)[1]} {account}", f"{span} any {account}", f"{span}"
