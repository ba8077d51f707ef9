"""Judging a card as a site would run it: on several past periods, and without knowing the load ahead.

docs/model.md gives the method, and the data on which the constants were chosen.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import RateCard, Terms
from upmrd.model.plan import ExpectedSaving
from upmrd.model.problem import Problem
from upmrd.offers.merged import as_one_pool, usual_deadlines
from upmrd.offers.reduced import quicker, what_fits
from upmrd.offers.search import Search
from upmrd.offers.solves import Solves
from upmrd.optimise.budget import Budget
from upmrd.optimise.exact import MOST_QUICK_SLOTS, is_slow


class PastPeriods:
    """Control must leave room below a peak for load that it cannot foresee, and that room is not saved."""

    def __init__(
        self, periods: Sequence[Solves], forecast: Problem, budget: Budget, *, when_held: bool
    ) -> None:
        self._periods = periods
        self._baselines = [one.baseline for one in periods if one.baseline]
        self._room = tuning.ROOM_FOR_SURPRISE * _cost_of_surprise(periods, forecast)
        usual = usual_deadlines(forecast)
        gain = float(
            np.mean(
                [
                    idle.objective - one.solve(usual).cost
                    for idle, one in zip(self._baselines, periods, strict=True)
                ]
            )
        )
        lost = self._room / (gain + self._room) if gain > 0 else 0.0
        # The slope there of what is kept. It is what a longer or a shorter deadline would change.
        slope = max(1 - lost**2, 0.1)
        if not when_held:
            # A longer deadline also takes up surprises, which the periods' hindsight cannot show. Where
            # held work is paid, the slope prices holding too, and control holds no less than hindsight.
            slope += min(tuning.SLACK_PER_LOSS * lost, tuning.MOST_SLACK)
        self.search = Search(periods, budget, tuning.KEPT_AT_BEST * slope)

    @classmethod
    def of(cls, problem: Problem, budget: Budget, *, when_held: bool, merge: bool) -> "PastPeriods | None":
        """None if the problem has no period that fits the site."""

        def shortened(whole: Problem) -> Problem:
            hourly = quicker(whole, is_slow=when_held or is_slow(problem.battery, problem.slots))
            return as_one_pool(hourly) if merge else hourly

        # Periods overlap by half, so where solves stay slow every other one still has all the weeks.
        stride = 1 + (shortened(problem).slots.count > MOST_QUICK_SLOTS)
        problems = [shortened(what_fits(problem.on(one))) for one in problem.periods[::stride]]
        periods = [solves for one in problems if (solves := Solves(one, budget)).baseline]
        return cls(periods, shortened(problem), budget, when_held=when_held) if periods else None

    def expected_saving(self, terms: Terms) -> ExpectedSaving | None:
        """None if the load would not fit."""
        try:
            savings, doubts = self._savings(terms, with_carbon=False)
        except InfeasibleError:
            return None
        mean, reach = float(savings.mean()), tuning.STANDARD_ERRORS * math.hypot(savings.std(), doubts.mean())
        return ExpectedSaving(mean - reach, mean, mean + reach, len(savings))

    def gains_by(self, card: RateCard) -> bool:
        """Whether it beats no offer if control does rather worse than usual, and losses count for more."""
        terms = card.predicted(self.search.problem.loss_per_hour)
        offered, doubts = self._savings(terms)
        nothing, doubts_anyway = self._savings(Terms(0 * terms.deadline_hours, 0 * terms.reward_per_unit))
        gains = offered - nothing - (doubts - doubts_anyway) / 2
        return bool(np.minimum(gains, tuning.LOSS_WEIGHT * gains).sum() > 0)

    def _savings(self, terms: Terms, *, with_carbon: bool = True) -> tuple[Floats, Floats]:
        """On each period: what control should save, and the standard error of that."""
        runs = [one.costed(self.search.as_paid(terms)) for one in self._periods]
        rewards = np.array([one.totals.reward for one in runs]) * self.search.kept
        gains = np.array(
            [
                idle.totals.cost
                - replace(run.totals, reward=0.0).cost
                + (idle.carbon_cost - run.carbon_cost) * with_carbon
                for idle, run in zip(self._baselines, runs, strict=True)
            ]
        )
        kept = np.array(
            [tuning.KEPT_AT_BEST * one**2 / (one + self._room) if one > 0 else one for one in gains]
        )
        return kept - rewards, tuning.LEAST_DOUBT * abs(kept) + tuning.DOUBT_OF_LOSS * (gains - kept)


def _cost_of_surprise(periods: Sequence[Solves], forecast: Problem) -> float:
    """The demand charges on a typical step in the load, over some hours, that the other periods lack."""
    slots = forecast.slots
    problems = [one.problem for one in periods] + [forecast] * (len(periods) == 1)
    kwh = np.array(
        [
            sum(pool.fleet.unheld_kw(pool.arrivals, slots.hours) for pool in one.pools) * slots.hours
            + one.net_other_kwh
            for one in problems
        ]
    ).clip(0)
    width = min(round(tuning.SURPRISE_HOURS / slots.hours), slots.count // 2)
    running = np.pad((kwh - kwh.mean(axis=0)).cumsum(axis=1), ((0, 0), (1, 0)))
    mean_kw = (running[:, width:] - running[:, :-width]) / (width * slots.hours)
    hinges = [hinge for peak in periods[0].programme.costs.peaks for hinge in peak.hinges]
    per_kw = sum(hinge.per_kw for hinge in hinges if hinge.above_kw < kwh.max() / slots.hours)
    return per_kw * float(np.std(mean_kw[:, width:] - mean_kw[:, :-width]))
