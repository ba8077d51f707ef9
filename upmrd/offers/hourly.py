"""A cycle in steps of an hour, for estimates where each solve in its own slots takes seconds."""

from dataclasses import dataclass, replace

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.problem import PoolProblem
from upmrd.model.slots import Slots
from upmrd.offers.cycle import Deadlines
from upmrd.optimise.horizon import Optimum


@dataclass(frozen=True, eq=False, kw_only=True)
class SplitDeadlines(Deadlines):
    longer_share: Floats
    """Of each tenant's work, that may wait one step more."""

    @classmethod
    def in_hours(cls, deadline_slots: Ints, slots: Slots) -> "SplitDeadlines":
        """Under a deadline of 2.25 hours, a quarter of an hour's work may wait for three."""
        hours, rest = np.divmod(deadline_slots, per_hour := 60 // slots.minutes)
        return cls(hours, longer_share=rest / per_hour)

    def by_deadline(self, pool: PoolProblem, tenants: slice) -> tuple[Ints, Floats]:
        roster, waits, share = pool.roster, self.slots[tenants], self.longer_share[tenants]
        scale = np.append(roster.scale * (1 - share), roster.scale * share)
        doubled = replace(roster, column_of=np.tile(roster.column_of, 2), scale=scale)
        return doubled.by_deadline(pool.series, np.append(waits, waits + 1))


def daily_levels_kwh(hourly: Optimum, slots: Slots) -> Floats:
    """Fixing the battery's level once a day breaks the chain that makes a solve in short slots slow."""
    level_kwh, per_day = np.full(slots.count, np.nan), 1440 // slots.minutes
    days = level_kwh[per_day - 1 : -1 : per_day]
    days[:] = hourly.solution.level_kwh[23::24][: len(days)]
    return level_kwh
