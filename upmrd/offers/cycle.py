"""A cycle's problem as the programme takes it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import Terms
from upmrd.model.power_cost import PowerCost
from upmrd.model.problem import PoolProblem, Problem
from upmrd.offers.shortfall import unavoidable_draw
from upmrd.optimise.exact import ExactProgramme
from upmrd.optimise.horizon import Arrivals, Horizon, Optimum, PoolStart
from upmrd.tariffs.costs import all_in_price_per_kwh, convex_costs


@dataclass(frozen=True, eq=False)
class Deadlines:
    """How long each tenant's work may wait, and what holding a unit of it costs where only that is paid."""

    slots: Ints
    held_reward: Floats | None = None

    @classmethod
    def of(cls, terms: Terms, slot_hours: float) -> "Deadlines":
        slots = terms.deadline_slots(slot_hours)
        return cls(slots, terms.reward_per_unit if terms.when_held and slots.any() else None)

    @property
    def key(self) -> bytes:
        return self.slots.tobytes() + (b"" if self.held_reward is None else self.held_reward.tobytes())

    def by_deadline(self, pool: PoolProblem, tenants: slice) -> tuple[Ints, Floats]:
        """One pool's distinct deadlines in rising order, and a column of requests for each."""
        return pool.roster.by_deadline(pool.series, self.slots[tenants])

    def reward_by_deadline(self, tenants: slice) -> Floats | None:
        """For each of those, if any of them is paid when held."""
        if self.held_reward is None or not self.slots[tenants].any():
            return None
        return self.held_reward[tenants][np.unique(self.slots[tenants], return_index=True)[1]]


class CycleProgramme:
    """With `soft_caps`, a power cap that cannot be kept is passed by as little as can be."""

    def __init__(
        self, problem: Problem, seconds_left: Callable[[], float], *, soft_caps: bool = False
    ) -> None:
        self.problem, slots, carries = problem, problem.slots, problem.boundary == "carry"
        reference_kwh = sum(one.work_kwh for one in problem.pools) + problem.net_other_kwh
        self.costs = costs = convex_costs(problem.tariff, reference_kwh)
        self.carried_per_kwh = all_in_price_per_kwh(problem.tariff, reference_kwh) if carries else 0.0
        """The estimated cost of work left to the next cycle, and then its carbon's."""
        self.carried_carbon_per_kwh = float(np.mean(costs.carbon.per_kwh)) * carries
        self.work_kwh = [one.fleet.extra_work_kwh(one.arrivals, slots.hours) for one in problem.pools]
        """For a machine-slot of each pool's."""
        self.carry_prices = (self.carried_per_kwh + self.carried_carbon_per_kwh) * np.array(self.work_kwh)
        limit_kw = np.full(slots.count, problem.grid_limit_kw)
        connection = PowerCost("connection", limit_kw, math.inf, billed=False)
        horizon = Horizon(
            tuple(
                PoolStart.of(one.fleet, one.opening, slots.hours, price)
                for one, price in zip(problem.pools, self.carry_prices.tolist(), strict=True)
            ),
            problem.battery,
            problem.stored_kwh,
            slots,
            np.ones(slots.count, dtype=np.int64),
            problem.net_other_kwh / slots.hours,
            (*costs.prices, *costs.peaks, costs.event_price, *costs.firm_levels, connection),
            slots.count - 1 if problem.boundary == "close" else None,
        )
        if problem.cap_kw is not None:
            price = horizon.breach_price() if soft_caps else math.inf
            caps = PowerCost("caps", problem.cap_kw, price, billed=False)
            horizon = replace(horizon, costs=(*horizon.costs, caps))
        arrivals = [one.arrivals / one.requests_per_machine for one in problem.pools]
        self._exact = ExactProgramme(horizon, arrivals, problem.stored_kwh * carries, seconds_left)
        cut_payment = float(costs.event_price.per_kwh @ np.maximum(reference_kwh, 0))
        self.most_payment = problem.tariff.committed_payment + cut_payment
        """For drawing nothing in any event, if its baseline is the work run as it comes."""
        self._exact.add_to_bill(costs.fixed, costs.minimum, -self.most_payment)

    def solve(
        self,
        granted: Deadlines,
        *,
        battery: bool = True,
        margin_kw: float = 0.0,
        whole: bool = False,
        level_kwh: Floats | float = np.nan,
    ) -> Optimum:
        problem, arrivals = self.problem, []
        for pool, tenants in problem.by_pool():
            deadlines, requests = granted.by_deadline(pool, tenants)
            reward = granted.reward_by_deadline(tenants)
            held_cost = None if reward is None else reward * pool.card_units_per_machine
            arrivals.append(Arrivals(deadlines, requests[None] / pool.requests_per_machine, held_cost))
        try:
            return self._exact.solve(
                arrivals, battery=battery, margin_kw=margin_kw, whole=whole, level_kwh=level_kwh
            )
        except InfeasibleError:
            raise unavoidable_draw(problem) from None
