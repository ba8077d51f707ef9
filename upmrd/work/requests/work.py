"""Requests: the programme holds them itself, and the site is given a ceiling and a limit for each tenant."""

from datetime import datetime
from itertools import compress

import numpy as np

from upmrd.control.problem import Solved
from upmrd.control.scenarios import HOURS_PAST_DEADLINE
from upmrd.control.snapshot import Demand, Snapshot
from upmrd.forecast.history import LoadHistory
from upmrd.model.arrays import Ints
from upmrd.model.slots import Slots
from upmrd.records.decision import Decision, Orders
from upmrd.records.limit_watch import GivenLimit
from upmrd.state.facts import SlotFacts
from upmrd.state.site_state import CycleAccount, SiteState
from upmrd.work.interface import Limits, Usage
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

    def __init__(self, feed: RequestFeed, *, is_simulated: bool) -> None:
        self.feed, self._is_simulated = feed, is_simulated

    def observe(self, load: LoadHistory, slots: Slots, now: datetime) -> BlindSpots:
        return find_blind_spots(self.feed, load, now, is_simulated=self._is_simulated)

    def demand(self, snapshot: Snapshot[BlindSpots]) -> Demand:
        in_force, hours = snapshot.in_force, snapshot.slots.hours
        # The site holds its longest deadlines first, and those are the dearest.
        held_cost = float(in_force.reward_per_machine_hour.max()) * hours if in_force.pays_when_held else None
        return Demand(in_force.terms.deadline_slots(hours) * ~snapshot.work.unheld, held_cost)

    def orders(self, snapshot: Snapshot[BlindSpots], solved: Solved) -> Orders:
        unheld = snapshot.work.unheld & (snapshot.in_force.terms.deadline_hours > 0)
        names = list(compress(snapshot.roster.names, unheld))
        return Orders(solved.decision.model_copy(update={"unheld_tenants": names}))

    def limits(self, snapshot: Snapshot[BlindSpots], solved: Solved, decision: Decision) -> Limits:
        roster = snapshot.roster
        site = snapshot.settings.site
        blind = snapshot.work
        waits = solved.demand.deadline_slots
        expected = by_tenant(roster, snapshot.load, solved.problem.scenarios.expected[0], waits)
        least = np.array(list(map(blind.least_machines, roster.names)))
        limits = tenant_limits(
            decision, snapshot.state, roster.names, waits, expected, least, site, snapshot.slots
        )
        given = {
            name: GivenLimit(
                limits[name].machines * snapshot.requests_per_machine if can_wait else None, forecast
            )
            for name, can_wait, forecast in zip(roster.names, waits, expected.tolist(), strict=True)
            if name in limits and (limits[name].machines < site.machines or not can_wait)
        }
        return Limits(limits, blind.watching(decision.bounds[0], given), blind.problems)

    @staticmethod
    def usage(
        state: SiteState, account: CycleAccount, tenants: Ints, facts: SlotFacts, other_kw: float
    ) -> Usage:
        return request_usage(state, account, tenants, facts, other_kw)

    def warnings(self, now: datetime) -> list[str]:
        settings = self.feed.settings
        is_unsaid = not (settings.workload.counts or settings.derives_arrivals)
        return [_BUSY_MACHINES] * (settings.workload.unit == "machines" and is_unsaid)
