"""Judging a card as a site would run it: on several past periods, and without knowing the load ahead.

docs/model.md gives the method.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats
from upmrd.model.errors import InfeasibleError
from upmrd.model.expected import ExpectedSaving, spread_of
from upmrd.model.offer import RateCard, Terms
from upmrd.model.plan import Costed
from upmrd.model.power_cost import price_per_kwh
from upmrd.model.problem import Problem
from upmrd.offers.merged import as_one_pool, usual_deadlines
from upmrd.offers.reduced import quicker, what_fits
from upmrd.offers.search import Search
from upmrd.offers.solves import Solves, solved_together
from upmrd.optimise.budget import Budget
from upmrd.optimise.exact import MOST_QUICK_SLOTS, is_slow
from upmrd.tariffs.costs import peak_kw_of


class PastPeriods:
    """Control must leave room below a peak for load that it cannot foresee, and that room is not saved."""

    def __init__(
        self, periods: Sequence[Solves], forecast: Problem, budget: Budget, *, when_held: bool
    ) -> None:
        self._periods, self._forecast, self._when_held = periods, forecast, when_held
        self._baselines = [one.baseline for one in periods if one.baseline]
        self._room = tuning.ROOM_FOR_SURPRISE * _cost_of_surprise(periods, forecast)
        pairs = zip(self._baselines, solved_together(periods, usual_deadlines(forecast)), strict=True)
        gain = float(np.mean([idle.objective - usual.cost for idle, usual in pairs]))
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
        forecast = shortened(problem)
        stride = 1 + (forecast.slots.count > MOST_QUICK_SLOTS)
        problems = [shortened(what_fits(problem.on(one))) for one in problem.periods[::stride]]
        periods = [solves for one in problems if (solves := Solves(one, budget)).baseline]
        return cls(periods, forecast, budget, when_held=when_held) if periods else None

    def without_battery(self) -> "PastPeriods":
        budget = self.search.budget
        periods = [Solves(one.problem.without_battery(), budget) for one in self._periods]
        return PastPeriods(periods, self._forecast.without_battery(), budget, when_held=self._when_held)

    def beats(self, card: RateCard, other: "PastPeriods", other_card: RateCard) -> bool:
        """Whether its card gains more than theirs, by more than control loses at its best."""

        def net(past: PastPeriods, card: RateCard) -> tuple[float, float]:
            runs, rewards = past.search.runs(card.predicted(past.search.problem.loss_per_hour))
            gains = past._gains(runs, with_carbon=True)
            return float((gains - rewards).mean()), float(gains.mean())

        (own, gain), (theirs, _) = net(self, card), net(other, other_card)
        return own - theirs > (1 - tuning.KEPT_AT_BEST) * gain

    def expected_saving(self, terms: Terms) -> ExpectedSaving | None:
        """None if the load would not fit. A cycle may be like any one week, so the weeks give the spread."""
        try:
            runs, rewards = self.search.runs(terms)
        except InfeasibleError:
            return None
        ideal = self._gains(runs, with_carbon=False)
        usual_kwh = np.median([one.problem.net_other_kwh for one in self._periods], axis=0)
        cases = list(zip(self._periods, self._baselines, runs, strict=True))
        kept = self._kept(ideal - [_cost_of_spikes(*one, usual_kwh) for one in cases])
        weeks = np.concatenate([_gains_by_week(*one) for one in cases])
        gain, reward = float(kept.mean()), float(rewards.mean())
        # What control loses is no surer than it is large.
        lost = math.log(ideal.mean() / gain) if ideal.mean() > gain > 0 else 0.0
        spread = math.hypot(max(spread_of(weeks), spread_of(ideal)), lost)
        committed = reward * (not terms.when_held)
        return ExpectedSaving.of(gain - reward + committed, spread, committed, len(runs))

    def gains_by(self, card: RateCard) -> bool:
        """Whether it beats no offer if control does rather worse than usual, and losses count for more."""
        terms = card.predicted(self.search.problem.loss_per_hour)
        offered, doubts = self._savings(terms)
        nothing, doubts_anyway = self._savings(Terms(0 * terms.deadline_hours, 0 * terms.reward_per_unit))
        gains = offered - nothing - (doubts - doubts_anyway) / 2
        return bool(np.minimum(gains, tuning.LOSS_WEIGHT * gains).sum() > 0)

    def _savings(self, terms: Terms) -> tuple[Floats, Floats]:
        """On each period: what control should save, and how much less it could well be."""
        runs, rewards = self.search.runs(terms)
        kept = self._kept(gains := self._gains(runs, with_carbon=True))
        return kept - rewards, tuning.LEAST_DOUBT * abs(kept) + tuning.DOUBT_OF_LOSS * (gains - kept)

    def _gains(self, runs: Sequence[Costed], *, with_carbon: bool) -> Floats:
        """On each period, with hindsight and before rewards."""
        gains = [
            idle.totals.cost
            - replace(run.totals, reward=0.0).cost
            + (idle.carbon_cost - run.carbon_cost) * with_carbon
            for idle, run in zip(self._baselines, runs, strict=True)
        ]
        return np.array(gains)

    def _kept(self, gains: Floats) -> Floats:
        return np.array(
            [tuning.KEPT_AT_BEST * one**2 / (one + self._room) if one > 0 else one for one in gains]
        )


def _gains_by_week(period: Solves, idle: Costed, run: Costed) -> Floats:
    """What the bill would fall by in a whole cycle like each of its weeks. A shorter cycle is one week."""
    slots, costs = period.problem.slots, period.programme.costs
    per_week = min(7 * 1440 // slots.minutes, slots.count)

    def by_week(values: Floats) -> Floats:
        return values[: slots.count - slots.count % per_week].reshape(-1, per_week)

    before, after = idle.schedule.grid_kwh, run.schedule.grid_kwh
    prices = price_per_kwh((costs.energy, costs.coincident, costs.event_price), slots.count)
    gains = by_week(prices * (before - after)).mean(axis=1) * slots.count
    for peak in costs.peaks:
        high_kw, low_kw = (by_week(one * peak.window).max(axis=1) / slots.hours for one in (before, after))
        gains += peak.cost_of(high_kw) - peak.cost_of(low_kw)
    return np.asarray(gains)


def _cost_of_spikes(period: Solves, idle: Costed, run: Costed, usual_kwh: Floats) -> float:
    """Hindsight makes room for each jump in other load. Control sees it only once it has set a peak."""
    slots, grid_kwh = period.problem.slots, run.schedule.grid_kwh
    jump_kwh = np.diff(period.problem.net_other_kwh - usual_kwh, prepend=np.inf).clip(0)
    was_waiting = np.roll(sum(one.backlog_requests for one in run.schedule.pools), 1) > 1e-6
    most_kwh = np.where(was_waiting, np.inf, np.maximum(grid_kwh, idle.schedule.grid_kwh))
    blind_kwh = np.minimum(grid_kwh + jump_kwh, most_kwh)
    cost = 0.0
    for peak in period.programme.costs.peaks:
        high_kw, low_kw = (peak_kw_of(peak, one, slots) for one in (blind_kwh, grid_kwh))
        cost += float(peak.cost_of(high_kw) - peak.cost_of(low_kw))
    return cost


def _cost_of_surprise(periods: Sequence[Solves], forecast: Problem) -> float:
    """The demand charges on a typical step in the load, over some hours, that the other periods lack."""
    slots = forecast.slots
    problems = [one.problem for one in periods] + [forecast] * (len(periods) == 1)

    def unheld_kwh(one: Problem) -> Floats:
        work_kw = sum(pool.fleet.unheld_kw(pool.arrivals, slots.hours) for pool in one.pools)
        return work_kw * slots.hours + one.net_other_kwh

    kwh = np.array([unheld_kwh(one) for one in problems]).clip(0)
    width = min(round(tuning.SURPRISE_HOURS / slots.hours), slots.count // 2)
    running = np.pad((kwh - kwh.mean(axis=0)).cumsum(axis=1), ((0, 0), (1, 0)))
    mean_kw = (running[:, width:] - running[:, :-width]) / (width * slots.hours)
    hinges = [hinge for peak in periods[0].programme.costs.peaks for hinge in peak.hinges]
    per_kw = sum(hinge.per_kw for hinge in hinges if hinge.above_kw < kwh.max() / slots.hours)
    return per_kw * float(np.std(mean_kw[:, width:] - mean_kw[:, :-width]))
