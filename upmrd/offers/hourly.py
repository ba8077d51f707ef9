"""A cycle in steps of an hour, for estimates where each solve in its own slots takes seconds."""

from dataclasses import dataclass, replace

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.problem import PoolProblem
from upmrd.model.slots import Slots
from upmrd.offers.cycle import CycleProgramme, Deadlines
from upmrd.optimise.horizon import Optimum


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
    def __init__(self, in_hours: CycleProgramme, slots: Slots) -> None:
        self._programme, self._slots = in_hours, slots

    def cost(self, deadline_slots: Ints) -> float:
        """Without rewards."""
        return self._solve(deadline_slots).cost

    def daily_levels_kwh(self, deadline_slots: Ints) -> Floats:
        """The battery's, by slot: NaN but at the end of each day."""
        return daily_levels_kwh(self._solve(deadline_slots), self._slots)

    def _solve(self, deadline_slots: Ints) -> Optimum:
        """Under a deadline of 2.25 hours, a quarter of an hour's work may wait for three."""
        hours, rest = np.divmod(deadline_slots, per_hour := 60 // self._slots.minutes)
        return self._programme.solve(_SplitDeadlines(hours, longer_share=rest / per_hour))


def daily_levels_kwh(hourly: Optimum, slots: Slots) -> Floats:
    """Fixing the battery's level once a day breaks the chain that makes a solve in short slots slow."""
    level_kwh, per_day = np.full(slots.count, np.nan), 1440 // slots.minutes
    days = level_kwh[per_day - 1 : -1 : per_day]
    days[:] = hourly.solution.level_kwh[23::24][: len(days)]
    return level_kwh
