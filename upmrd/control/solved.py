"""A slot's decision, with what the programme expects to follow it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upmrd.control.problem import SlotProblem
from upmrd.control.snapshot import Snapshot
from upmrd.forecast.weeks import with_last_day_again
from upmrd.model.arrays import Floats, Mask, padded
from upmrd.model.site import shared_room_kw
from upmrd.optimise.horizon import Solution
from upmrd.records.decision import Decision, PoolDecision


@dataclass(frozen=True, eq=False)
class Solved:
    """`busiest` is the most work that each pool may run in the slot, in machine-slots."""

    snapshot: Snapshot
    problem: SlotProblem
    solution: Solution
    decision: Decision
    pools: tuple[PoolDecision, ...]
    busiest: tuple[float, ...]

    @property
    def exports(self) -> Mask:
        """The snapshot's slots in which the site is expected to."""
        is_exporting = self.solution.grid_kwh[self.problem.likely_steps] < -1e-6
        return padded(np.repeat(is_exporting, self.problem.horizon.widths), 0, self.snapshot.slots.count)

    def room_for_jobs(self, level_kw: Floats) -> Floats:
        """By pool and slot. Pools of jobs share what the solution leaves under the site's level."""
        pools = self.problem.pools
        sizes = [one.start.fleet.highest_kw(1.0) * (one.demand.committed is not None) for one in pools]
        return shared_room_kw(level_kw - self._other_kw, self._planned_kw, np.array(sizes))

    def rest_kw(self, number: int) -> Floats:
        """By slot: what the site is expected to draw without that pool."""
        return np.asarray(self._other_kw + self._planned_kw.sum(axis=0) - self._planned_kw[number])

    @cached_property
    def _other_kw(self) -> Floats:
        """The battery's setpoint stands for this slot. In later ones it makes way for the jobs."""
        other_kw = self.snapshot.other.ahead_kw + self.snapshot.other.surprise_kw
        other_kw[0] += self.decision.battery_kwh / self.snapshot.slots.hours
        return other_kw

    @cached_property
    def _planned_kw(self) -> Floats:
        """Beyond the programme's horizon, its last day is repeated."""
        rows = []
        for pool, solved, busiest in zip(self.problem.pools, self.solution.pools, self.busiest, strict=True):
            busy = self.problem.likely_by_slot(solved.work)
            if pool.demand.committed is None:
                busy[0] = busiest
            busy = with_last_day_again(busy, self.snapshot.slots)
            rows.append(pool.start.fleet.steady_kw(np.minimum(busy, pool.start.fleet.machines)))
        return np.array(rows)
