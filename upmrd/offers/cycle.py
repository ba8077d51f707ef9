"""A cycle's problem as the programme takes it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import Terms
from upmrd.model.power_cost import PowerCost
from upmrd.model.problem import Problem
from upmrd.offers.shortfall import unavoidable_draw
from upmrd.optimise.exact import ExactProgramme
from upmrd.optimise.horizon import Arrivals, Horizon, Optimum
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

    def by_deadline(self, problem: Problem) -> tuple[Ints, Floats]:
        """The distinct deadlines in rising order, and a column of requests for each."""
        return problem.roster.by_deadline(problem.series, self.slots)

    def reward_by_deadline(self) -> Floats:
        """For each of the distinct deadlines, in rising order."""
        assert self.held_reward is not None
        return self.held_reward[np.unique(self.slots, return_index=True)[1]]


class CycleProgramme:
    """With `soft_caps`, a power cap that cannot be kept is passed by as little as can be."""

    def __init__(
        self, problem: Problem, seconds_left: Callable[[], float], *, soft_caps: bool = False
    ) -> None:
        self.problem, slots, site = problem, problem.slots, problem.site
        reference_kwh = problem.work_kwh + problem.other_kwh
        self.costs = costs = convex_costs(problem.tariff, reference_kwh)
        carries = problem.boundary == "carry"
        carried_per_kwh = all_in_price_per_kwh(problem.tariff, reference_kwh) if carries else 0.0
        self.carry_price = carried_per_kwh * site.extra_work_kwh(problem.arrivals, slots.hours)
        """The estimated cost of a machine-slot of work left to the next cycle."""
        connection = PowerCost("connection", np.full(slots.count, site.most_kw), math.inf)
        horizon = Horizon(
            site,
            problem.battery,
            slots,
            np.ones(slots.count, dtype=np.int64),
            problem.opening,
            problem.other_kwh / slots.hours,
            (costs.energy, costs.coincident, *costs.peaks, connection),
            self.carry_price,
            slots.count - 1 if problem.boundary == "close" else None,
        )
        if problem.cap_kw is not None:
            caps = PowerCost("caps", problem.cap_kw, horizon.breach_price() if soft_caps else math.inf)
            horizon = replace(horizon, costs=(*horizon.costs, caps))
        arrivals = problem.arrivals / problem.requests_per_machine
        self._exact = ExactProgramme(horizon, arrivals, problem.opening.battery_kwh * carries, seconds_left)
        self._exact.add_to_bill(costs.fixed, costs.minimum)

    def solve(
        self, granted: Deadlines, *, battery: bool = True, margin_kw: float = 0.0, whole: bool = False
    ) -> Optimum:
        problem = self.problem
        deadlines, requests = granted.by_deadline(problem)
        paid = granted.held_reward is not None
        held_cost = granted.reward_by_deadline() * problem.units_per_machine if paid else None
        arrivals = Arrivals(deadlines, requests[None] / problem.requests_per_machine, held_cost)
        try:
            return self._exact.solve(arrivals, battery=battery, margin_kw=margin_kw, whole=whole)
        except InfeasibleError:
            raise unavoidable_draw(problem) from None
