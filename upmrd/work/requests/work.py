"""Requests: the programme holds them itself, and the site is given a ceiling and a limit for each tenant."""

from datetime import datetime
from itertools import compress

import numpy as np

from upmrd.control.scenarios import HOURS_PAST_DEADLINE
from upmrd.control.snapshot import Demand, PoolSnapshot
from upmrd.control.solved import Solved
from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Ints
from upmrd.model.offer import mean_held_reward
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.records.decision import PoolDecision
from upmrd.records.limit_watch import GivenLimit
from upmrd.state.facts import PoolFacts
from upmrd.state.site_state import PoolAccount, PoolState
from upmrd.work.interface import Limits, Room, Usage
from upmrd.work.requests.blind_spots import BlindSpots, find_blind_spots
from upmrd.work.requests.feed import RequestFeed
from upmrd.work.requests.limits import by_tenant, tenant_limits
from upmrd.work.requests.usage import request_usage

_BUSY_MACHINES = (
    "[workload] counts busy machines, which do not show the work that waits. Before the site follows upmrd, "
    'set workload.counts = "served" and give the pending work as [measured.backlog]. If the figures do '
    'include work that waits, set it to "arrivals"'
)


class Requests:
    is_divisible = can_be_held = True
    hours_past_deadline = HOURS_PAST_DEADLINE

    def __init__(self, feed: RequestFeed, stale_minutes: int, *, is_simulated: bool) -> None:
        self.feed, self._stale_minutes, self._is_simulated = feed, stale_minutes, is_simulated

    def observe(self, load: LoadHistory, slots: Slots, now: datetime) -> BlindSpots:
        return find_blind_spots(self.feed, load, now, self._stale_minutes, is_simulated=self._is_simulated)

    def jobs_ahead(self, slots: Slots, now: datetime) -> None:
        return None

    def demand(self, pool: PoolSnapshot[BlindSpots]) -> Demand:
        agreed, hours = pool.agreed, pool.slots.hours
        waits, held_cost = agreed.terms.deadline_slots(hours) * ~pool.work.unheld, None
        if agreed.pays_when_held:
            lately = pool.roster.by_tenant(pool.load.filled[-round(24 / hours) :].sum(axis=0))
            held_cost = float(mean_held_reward(agreed.reward_per_machine_hour * (waits > 0), lately)) * hours
        return Demand(waits, held_cost)

    def orders(self, pool: PoolSnapshot[BlindSpots], solved: Solved) -> tuple[PoolDecision, None]:
        names = list(compress(pool.roster.names, pool.work.unheld & (pool.agreed.terms.deadline_hours > 0)))
        return solved.pools[pool.number].model_copy(update={"unheld_tenants": names}), None

    def limits(self, pool: PoolSnapshot[BlindSpots], solved: Solved, decision: PoolDecision) -> Limits:
        roster, fleet, blind = pool.roster, pool.settings.fleet, pool.work
        ahead = solved.problem.pools[pool.number]
        waits = ahead.demand.deadline_slots
        expected = by_tenant(roster, pool.load, ahead.scenarios.expected[0], waits)
        least = np.array(list(map(blind.least_machines, roster.names)))
        limits = tenant_limits(decision, pool.state, roster.names, waits, expected, least, fleet, pool.slots)
        given = {
            name: GivenLimit(
                limits[name].machines * pool.requests_per_machine if can_wait else None, forecast
            )
            for name, can_wait, forecast in zip(roster.names, waits, expected.tolist(), strict=True)
            if name in limits and (limits[name].machines < fleet.machines or not can_wait)
        }
        return Limits(limits, blind.watching(unix(pool.slots.start), given), blind.problems)

    @staticmethod
    def usage(state: PoolState, account: PoolAccount, tenants: Ints, facts: PoolFacts, room: Room) -> Usage:
        return request_usage(state, account, tenants, facts, room)

    def warnings(self, now: datetime) -> list[str]:
        pool = self.feed.pool
        is_unsaid = not (pool.workload.counts or pool.derives_arrivals)
        return [_BUSY_MACHINES] * (pool.workload.unit == "machines" and is_unsaid)
