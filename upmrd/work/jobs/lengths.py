"""How long a job is likely to run, from the shares of their time limits that others like it have used."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from upmrd.model.arrays import Floats, quantiles
from upmrd.model.jobs import Job

OUTCOMES = 8
_NOMINAL_LIMIT_SECONDS = 86_400
_LEAST_ALIKE, _MOST_ALIKE = 10, 200

Shape = tuple[str, float, float | None]
"""A job's account, machines and limit."""


@dataclass(frozen=True)
class JobLengths:
    """For each kind of job, some equally likely shares of the limit. With none, jobs run to their limits."""

    shares: Mapping[str, list[float]]

    @classmethod
    def of(cls, ended: Iterable[Job]) -> "JobLengths":
        """The jobs come oldest first. One of no length never really ran, and shows nothing."""
        by_kind = defaultdict(list)
        for job in (one for one in ended if one.run_seconds):
            share = (job.run_seconds or 0.0) / limit_of(job)
            for kind in _kinds(job.account, job.machines, job.limit_seconds):
                by_kind[kind].append(share)
        return cls(
            {
                kind: _outcomes(tuple(shares[-_MOST_ALIKE:]))
                for kind, shares in by_kind.items()
                if len(shares) >= _LEAST_ALIKE
            }
        )

    def seconds(self, jobs: Sequence[Job], now: float) -> Floats:
        """A row of equally likely times still to run for each job, in rising order."""
        shapes: dict[Shape, int] = {}
        rows = [
            shapes.setdefault((job.account, job.machines, job.limit_seconds), len(shapes)) for job in jobs
        ]
        shares = np.array([self._shares(shape) for shape in shapes]).reshape(-1, OUTCOMES)[rows]
        limits = np.array([limit or _NOMINAL_LIMIT_SECONDS for *_, limit in shapes], dtype=float)[rows, None]
        ran = np.maximum(now - np.array([job.started_at or now for job in jobs], dtype=float), 0)[:, None]
        # A job that has outlived some outcomes has the others, and its limit, in their place.
        lengths = np.hstack([shares * limits, np.maximum(limits, 1.1 * ran)])
        outlived = (lengths[:, :-1] < ran).sum(axis=1, keepdims=True)
        places = outlived + np.arange(OUTCOMES) * (OUTCOMES + (outlived > 0) - outlived) // OUTCOMES
        return np.asarray(np.sort(np.take_along_axis(lengths, places, axis=1) - ran, axis=1))

    def _shares(self, shape: Shape) -> Sequence[float]:
        return next((self.shares[kind] for kind in _kinds(*shape) if kind in self.shares), (1.0,) * OUTCOMES)


def limit_of(job: Job) -> float:
    return job.limit_seconds or _NOMINAL_LIMIT_SECONDS


@lru_cache(maxsize=2048)
def _outcomes(shares: tuple[float, ...]) -> list[float]:
    """Few kinds see a job end in any one slot."""
    return list(quantiles(np.array(shares), (np.arange(OUTCOMES) + 0.5) / OUTCOMES).round(5).tolist())


@lru_cache(maxsize=65_536)
def _kinds(account: str, machines: float, limit_seconds: float | None) -> tuple[str, ...]:
    """The most alike first."""
    span = math.frexp(limit_seconds)[1] if limit_seconds else "none"
    return f"{span} {math.frexp(machines)[1]} {account}", f"{span} any {account}", f"{span}"
