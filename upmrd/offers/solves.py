"""One problem's programme, with each of its solutions and schedules worked out only once."""

import math
from functools import cached_property

import numpy as np

from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import Terms
from upmrd.model.plan import Costed, Schedule
from upmrd.model.problem import Problem
from upmrd.offers.hourly import Sketch
from upmrd.offers.rounding import costed, runnable
from upmrd.optimise.budget import Budget
from upmrd.optimise.deadlines import Leeway
from upmrd.optimise.programme import Programme, Solution


class Solves:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.programme = problem, Programme(problem, budget.seconds_left)
        self._budget = budget
        self.no_leeway = Leeway(np.zeros(len(problem.roster.names), dtype=np.int64))
        self._solutions: dict[bytes, Solution] = {}
        self._schedules: dict[bytes, Schedule] = {}
        self.baseline = self._baseline()
        """The paper's UP: no deferral and no battery, with machines still switched at least cost."""

    @cached_property
    def sketch(self) -> Sketch | None:
        return Sketch.of(self.problem, self._budget)

    def estimate(self, terms: Terms) -> float:
        """Like `total`, but from the sketch where there is one and all work is paid."""
        if terms.when_held or not self.sketch:
            return self.total(terms)
        reward = float(terms.reward_per_unit @ self.problem.units)
        return reward + self.sketch.cost(terms.deadline_slots(self.problem.slots.hours))

    def solve(self, leeway: Leeway) -> Solution:
        if leeway.key not in self._solutions:
            self._solutions[leeway.key] = self.programme.solve(leeway)
        return self._solutions[leeway.key]

    def cost(self, leeway: Leeway) -> float:
        """With fractional machines, but infinite if whole ones would break the grid limit."""
        if self.problem.site.grid_limit_kw:
            try:
                self._schedule(leeway)
            except InfeasibleError:
                return math.inf
        return self.solve(leeway).cost

    def costed(self, terms: Terms) -> Costed:
        """On whole machines. Raises InfeasibleError where there is no such schedule."""
        leeway = Leeway.of(terms, self.problem.slots.hours)
        return costed(self.programme, terms, self.solve(leeway), self._schedule(leeway))

    def total(self, terms: Terms) -> float:
        """Reward plus cost on whole machines, or infinity."""
        try:
            return self.costed(terms).totals.cost
        except InfeasibleError:
            return math.inf

    def _schedule(self, leeway: Leeway) -> Schedule:
        if leeway.key not in self._schedules:
            self._schedules[leeway.key] = runnable(self.programme, leeway, self.solve(leeway))
        return self._schedules[leeway.key]

    def _baseline(self) -> Costed | None:
        nothing, programme = np.zeros(len(self.problem.roster.names)), self.programme
        terms = Terms(nothing, nothing)
        try:
            if not self.problem.battery.capacity_kwh:
                return self.costed(terms)
            solution = programme.solve(self.no_leeway, battery=False)
            return costed(
                programme, terms, solution, runnable(programme, self.no_leeway, solution, battery=False)
            )
        except InfeasibleError:
            return None
