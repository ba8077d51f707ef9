"""One problem's programme, with each of its solutions and schedules worked out only once."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import PAY_WHEN_HELD, Terms
from upmrd.model.plan import Costed, Schedule
from upmrd.model.problem import Problem
from upmrd.model.site import Opening
from upmrd.offers.cycle import CycleProgramme, Deadlines
from upmrd.offers.held.by_hours import held_by_the_hour
from upmrd.offers.hourly import SplitDeadlines, daily_levels_kwh
from upmrd.offers.reduced import in_hours, is_chosen_in_hours
from upmrd.offers.rounding import costed, runnable
from upmrd.optimise.budget import Budget
from upmrd.optimise.exact import is_slow
from upmrd.optimise.horizon import Optimum


class Solves:
    def __init__(self, problem: Problem, budget: Budget, *, soft_caps: bool = False) -> None:
        self.problem = problem
        self.programme = CycleProgramme(problem, budget.seconds_left, soft_caps=soft_caps)
        self._budget, self._soft_caps = budget, soft_caps
        self.no_deadlines = Deadlines(np.zeros(len(problem.names), dtype=np.int64))
        self.is_slow = is_slow(problem.battery, problem.slots)
        """Whether a battery makes each solve take seconds."""
        self._solutions: dict[bytes, Optimum] = {}
        self._schedules: dict[bytes, Schedule] = {}
        self.baseline = self._baseline()
        """The paper's UP: no work held and no battery, with machines still switched at least cost."""

    @cached_property
    def _in_hours(self) -> CycleProgramme:
        return CycleProgramme(in_hours(self.problem), self._budget.seconds_left, soft_caps=self._soft_caps)

    def by_the_hour(self, deadline_slots: Ints) -> Optimum:
        """A quick estimate, without rewards."""
        return self._in_hours.solve(SplitDeadlines.in_hours(deadline_slots, self.problem.slots))

    def estimate(self, terms: Terms) -> float:
        """Money alone, on whole machines. It is by the hour where that is quicker and weighs the same."""
        if terms.when_held or not self.is_slow or np.any(self.programme.costs.carbon.per_kwh):
            try:
                return self.costed(terms).totals.cost
            except InfeasibleError:
                return math.inf
        reward = float(terms.reward_per_unit @ self.problem.units)
        return reward + self.by_the_hour(terms.deadline_slots(self.problem.slots.hours)).cost

    @property
    def is_guided(self) -> bool:
        """Whether the battery's daily levels, or what is held, are taken from a solve in hours."""
        return self._guides(when_held=self.problem.pricing.policy == PAY_WHEN_HELD)

    def solve(self, granted: Deadlines) -> Optimum:
        if granted.key not in self._solutions:
            found = self._guided_by_hours(granted)
            self._solutions[granted.key] = (
                found if found and found.feasible else self.programme.solve(granted)
            )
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

    def _guides(self, *, when_held: bool) -> bool:
        """Whether an exact solve, or a menu's many, would take minutes."""
        if when_held:
            return is_chosen_in_hours(self.problem)
        return self.problem.pricing.policy == "menu" and self.is_slow

    def _guided_by_hours(self, granted: Deadlines) -> Optimum | None:
        if not (granted.slots.any() and self._guides(when_held=granted.held_reward is not None)):
            return None
        if granted.held_reward is not None:
            return held_by_the_hour(self.programme, self._in_hours, granted, self._unheld_kwh)
        level_kwh = daily_levels_kwh(self.by_the_hour(granted.slots), self.problem.slots)
        return self.programme.solve(granted, level_kwh=level_kwh)

    @cached_property
    def _unheld_kwh(self) -> Floats:
        return self.programme.solve(self.no_deadlines, battery=False).solution.grid_kwh

    def _schedule(self, granted: Deadlines) -> Schedule:
        if granted.key not in self._schedules:
            self._schedules[granted.key] = runnable(self.programme, granted, self.solve(granted))
        return self._schedules[granted.key]

    def _baseline(self) -> Costed | None:
        nothing, programme = np.zeros(len(self.problem.names)), self.programme
        terms = Terms(nothing, nothing)
        if any(any(one.opening.due_requests) for one in self.problem.pools):
            # A site that holds nothing takes over no backlog.
            fresh = self.problem.with_pools(lambda one: replace(one, opening=Opening(one.opening.machines)))
            return Solves(fresh, self._budget, soft_caps=self._soft_caps).baseline
        try:
            if not self.problem.battery.capacity_kwh:
                return self.costed(terms)
            solution = programme.solve(self.no_deadlines, battery=False)
            return costed(programme, terms, runnable(programme, self.no_deadlines, solution, battery=False))
        except InfeasibleError:
            return None


def solved_together(several: Sequence[Solves], granted: Deadlines) -> list[Optimum]:
    """Each has a solver of its own, which lets other threads run."""
    if len(several) == 1:
        return [several[0].solve(granted)]
    with ThreadPoolExecutor(min(len(several), os.cpu_count() or 1)) as threads:
        return list(threads.map(lambda one: one.solve(granted), several))
