"""What an offer policy works with: solves of the programme, and the bounds that each one gives."""

import math
from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import RateCard, whole_slots
from upmrd.model.plan import CurvePoint, Schedule
from upmrd.model.problem import Problem
from upmrd.planning.budget import Budget
from upmrd.planning.deadlines import cheapest_within
from upmrd.planning.programme import INTEGER_GAP, Programme, Solution
from upmrd.planning.rounding import runnable

RELATIVE_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Choice:
    """A policy's answer. `bound` is a proven floor on reward plus cost over all its `candidates`.

    One of the `rivals` is posted instead if it costs no more once machines are whole, as on a small fleet.
    """

    card: RateCard
    bound: float
    candidates: int
    curve: tuple[CurvePoint, ...] = ()
    rivals: tuple[RateCard, ...] = ()


@dataclass(frozen=True, eq=False)
class Cut:
    """For any deadlines D, `constant + Σ table[tenant, D[tenant]]` is a floor on the cost.

    If `on_overflow`, it is a floor on the work that does not fit instead: above 0, D is infeasible.
    """

    constant: float
    table: Floats
    on_overflow: bool


class Search:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem = problem
        self.budget = budget
        self.programme = Programme(problem, budget.seconds_left)
        self.longest_slots = int(
            whole_slots(np.array(problem.pricing.max_deadline_hours), problem.slots.hours)
        )
        self.solved: list[tuple[Ints, Solution]] = []
        self._schedules: dict[bytes, Schedule] = {}

    def solve(self, deadline_slots: Ints) -> Solution:
        """The least cost with a deadline for each tenant. Each set of deadlines is solved only once."""
        for earlier, solution in self.solved:
            if np.array_equal(earlier, deadline_slots):
                return solution
        self.budget.progress(f"solve {len(self.solved) + 1}")
        self.solved.append((deadline_slots, self.programme.solve(deadline_slots)))
        return self.solved[-1][1]

    def total(self, card: RateCard) -> float:
        """Reward plus cost if tenants respond as predicted; infinite if the load would not fit."""
        terms = card.predicted(self.problem.roster.loss_per_hour)
        cost = self.cost(terms.deadline_slots(self.problem.slots.hours))
        return float(terms.reward_per_unit @ self.problem.units) + cost

    def cost(self, deadline_slots: Ints) -> float:
        """With fractional machines, but infinite if whole ones would break the grid limit."""
        cost = self.solve(deadline_slots).cost
        if self.problem.site.grid_limit_kw:
            try:
                self.schedule(deadline_slots)
            except InfeasibleError:
                return math.inf
        return cost

    def schedule(self, deadline_slots: Ints) -> Schedule:
        """On whole machines. Raises InfeasibleError where there is none."""
        key = deadline_slots.tobytes()
        if key not in self._schedules:
            self._schedules[key] = runnable(self.programme, deadline_slots, self.solve(deadline_slots))
        return self._schedules[key]

    def cut(self, deadline_slots: Ints) -> Cut:
        """At the solve's marginal costs, each request would go to the cheapest slot within its deadline."""
        problem, solution = self.problem, self.solve(deadline_slots)
        beyond_end = self.programme.carry_price if solution.feasible else 0.0
        cheapest = cheapest_within(
            solution.marginal_cost,
            math.inf if problem.boundary == "close" else beyond_end,
            self.longest_slots,
        )
        table = (
            problem.roster.by_tenant((cheapest - cheapest[0]) @ problem.series).T
            / problem.requests_per_machine
        )
        here = table[np.arange(len(table)), deadline_slots].sum()
        return Cut(solution.relaxed - float(here), table, on_overflow=not solution.feasible)

    @property
    def tolerance(self) -> float:
        """The share of the cost below which a further solve is not worth making."""
        inexact = any(improves(solution.bound, solution.cost, 1e-6) for _, solution in self.solved)
        return INTEGER_GAP if inexact else RELATIVE_TOLERANCE

    @property
    def overflow_tolerance(self) -> float:
        return 1e-7 * max(float(self.problem.arrivals.max()) / self.problem.requests_per_machine, 10.0)

    def out_of_time(self) -> bool:
        return self.budget.search_seconds_left() <= 0


def improves(total: float, best: float, tolerance: float = RELATIVE_TOLERANCE) -> bool:
    """Whether a total is below the best by more than noise."""
    return total < best if math.isinf(best) else total < best - tolerance * max(abs(best), 1.0)
