"""A cycle in steps of an hour, for estimates where each solve in its own slots takes seconds."""

from dataclasses import dataclass, replace

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.problem import PoolProblem, Problem
from upmrd.offers.cycle import CycleProgramme, Deadlines
from upmrd.offers.reduced import in_hours
from upmrd.optimise.budget import Budget
from upmrd.optimise.exact import is_slow


@dataclass(frozen=True, eq=False, kw_only=True)
class _SplitDeadlines(Deadlines):
    longer_share: Floats
    """Of each tenant's work, that may wait one step more."""

    @property
    def key(self) -> bytes:
        return super().key + self.longer_share.tobytes()

    def by_deadline(self, pool: PoolProblem, tenants: slice) -> tuple[Ints, Floats]:
        roster, waits, share = pool.roster, self.slots[tenants], self.longer_share[tenants]
        scale = np.append(roster.scale * (1 - share), roster.scale * share)
        doubled = replace(roster, column_of=np.tile(roster.column_of, 2), scale=scale)
        return doubled.by_deadline(pool.series, np.append(waits, waits + 1))


class HourlyEstimate:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._programme = CycleProgramme(in_hours(problem), budget.seconds_left)
        self._per_hour = 60 // problem.slots.minutes

    @classmethod
    def of(cls, problem: Problem, budget: Budget) -> "HourlyEstimate | None":
        return cls(problem, budget) if is_slow(problem.battery, problem.slots) else None

    def cost(self, deadline_slots: Ints) -> float:
        """Without rewards. Under a deadline of 2.25 hours, a quarter of an hour's work may wait for three."""
        hours, rest = np.divmod(deadline_slots, self._per_hour)
        return self._programme.solve(_SplitDeadlines(hours, longer_share=rest / self._per_hour)).cost
