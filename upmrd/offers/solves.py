"""One problem's programme, with each of its solutions and schedules worked out only once."""

import math
from functools import cached_property

import numpy as np

from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import Terms
from upmrd.model.plan import Costed, Schedule
from upmrd.model.problem import Problem
from upmrd.offers.cycle import CycleProgramme, Deadlines
from upmrd.offers.held.by_hours import held_by_the_hour
from upmrd.offers.hourly import HourlyEstimate
from upmrd.offers.reduced import quicker
from upmrd.offers.rounding import costed, runnable
from upmrd.optimise.budget import Budget
from upmrd.optimise.horizon import Optimum


class Solves:
    def __init__(self, problem: Problem, budget: Budget, *, soft_caps: bool = False) -> None:
        self.problem = problem
        self.programme = CycleProgramme(problem, budget.seconds_left, soft_caps=soft_caps)
        self._budget, self._soft_caps = budget, soft_caps
        self.no_deadlines = Deadlines(np.zeros(len(problem.names), dtype=np.int64))
        self._solutions: dict[bytes, Optimum] = {}
        self._schedules: dict[bytes, Schedule] = {}
        self.baseline = self._baseline()
        """The paper's UP: no work held and no battery, with machines still switched at least cost."""

    @cached_property
    def hourly(self) -> HourlyEstimate | None:
        return HourlyEstimate.of(self.problem, self._budget)

    @cached_property
    def _in_hours(self) -> CycleProgramme | None:
        """None unless the slots are too many for held work to be solved exactly."""
        if (smaller := quicker(self.problem, is_slow=True)) is self.problem:
            return None
        return CycleProgramme(smaller, self._budget.seconds_left, soft_caps=self._soft_caps)

    def estimate(self, terms: Terms) -> float:
        """Money alone, on whole machines. It is by the hour where that is quicker and weighs the same."""
        if terms.when_held or not self.hourly or np.any(self.programme.costs.carbon.per_kwh):
            try:
                return self.costed(terms).totals.cost
            except InfeasibleError:
                return math.inf
        reward = float(terms.reward_per_unit @ self.problem.units)
        return reward + self.hourly.cost(terms.deadline_slots(self.problem.slots.hours))

    def solve(self, granted: Deadlines) -> Optimum:
        if granted.key not in self._solutions:
            hourly = None if granted.held_reward is None else self._in_hours
            found = hourly and held_by_the_hour(self.programme, hourly, granted)
            self._solutions[granted.key] = found or self.programme.solve(granted)
        return self._solutions[granted.key]

    def cost(self, granted: Deadlines) -> float:
        """With fractional machines, but infinite if whole ones would break the grid limit."""
        if math.isfinite(self.problem.grid_limit_kw):
            try:
                self._schedule(granted)
            except InfeasibleError:
                return math.inf
        return self.solve(granted).cost

    def costed(self, terms: Terms) -> Costed:
        """On whole machines. Raises InfeasibleError where there is no such schedule."""
        granted = Deadlines.of(terms, self.problem.slots.hours)
        return costed(self.programme, terms, self._schedule(granted))

    def total(self, terms: Terms) -> float:
        """Reward plus cost, carbon's included, on whole machines. Or else infinity."""
        try:
            return self.costed(terms).objective
        except InfeasibleError:
            return math.inf

    def _schedule(self, granted: Deadlines) -> Schedule:
        if granted.key not in self._schedules:
            self._schedules[granted.key] = runnable(self.programme, granted, self.solve(granted))
        return self._schedules[granted.key]

    def _baseline(self) -> Costed | None:
        nothing, programme = np.zeros(len(self.problem.names)), self.programme
        terms = Terms(nothing, nothing)
        try:
            if not self.problem.battery.capacity_kwh:
                return self.costed(terms)
            solution = programme.solve(self.no_deadlines, battery=False)
            return costed(programme, terms, runnable(programme, self.no_deadlines, solution, battery=False))
        except InfeasibleError:
            return None
