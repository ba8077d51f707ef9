"""What an offer policy works with: solves of the programme, and the bounds that each one gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.model.offer import RateCard, Terms, mean_held_reward, whole_slots
from upmrd.model.plan import Costed, CurvePoint
from upmrd.offers.cycle import Deadlines
from upmrd.offers.solves import Solves, solved_together
from upmrd.optimise.budget import Budget
from upmrd.optimise.deadlines import cheapest_within
from upmrd.optimise.exact import INTEGER_GAP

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


@dataclass(frozen=True, eq=False)
class WorkPrices:
    """What a unit costs in each slot and `beyond_end`, by one solve. Rows are each period's pools in turn.

    `constant`, less what units gain by moving at these prices, is a floor as a `Cut` is. The mean of
    several solves' is one too.
    """

    constant: float
    per_unit: Floats
    beyond_end: Floats
    on_overflow: bool

    @staticmethod
    def mean(several: Sequence["WorkPrices"]) -> "WorkPrices":
        constant = sum(one.constant for one in several) / len(several)
        per_unit = np.mean([one.per_unit for one in several], axis=0)
        return replace(several[0], constant=constant, per_unit=per_unit)

    def gains(self, longest_slots: int) -> Floats:
        """By row, deadline and slot: what a unit gains by going to the cheapest slot that it can."""
        pairs = zip(self.per_unit, self.beyond_end.tolist(), strict=True)
        return np.array([prices - cheapest_within(prices, beyond, longest_slots) for prices, beyond in pairs])


@dataclass(frozen=True)
class Outcome:
    """As in an `Optimum`, over all the periods."""

    cost: float
    bound: float
    relaxed: float


class Search:
    """Costs are means over the `periods`. Only a lone one may need deadlines to fit the site.

    With `kept`, they are costs under control: what waiting saves is counted that many times.
    """

    def __init__(self, periods: Sequence[Solves], budget: Budget, kept: float | None = None) -> None:
        self.periods, self.budget, self.kept = periods, budget, kept or 1.0
        self.at_one_reward = kept is not None
        """Control cannot choose whose work is held, so the programme prices all of it at its mean reward."""
        self.problem = problem = periods[0].problem
        if len(periods) > 1:
            by_pool = zip(*(one.problem.pools for one in periods), strict=True)
            means = (
                replace(some[0], series=np.mean([one.series for one in some], axis=0)) for some in by_pool
            )
            self.problem = replace(problem, pools=tuple(means))
        self._pools = [pair for period in periods for pair in period.problem.by_pool()]
        longest_hours = np.array(problem.pricing.max_deadline_hours)
        self.longest_slots = int(whole_slots(longest_hours, problem.slots.hours))
        self.no_deadlines = periods[0].no_deadlines
        self.solved: list[tuple[Deadlines, Outcome]] = []
        self._outcomes: dict[bytes, Outcome] = {}

    def granted_under(self, card: RateCard) -> Deadlines:
        """If tenants respond as predicted."""
        return Deadlines.of(card.predicted(self.problem.loss_per_hour), self.problem.slots.hours)

    def solve(self, granted: Deadlines) -> Outcome:
        """The least cost with a deadline for each tenant, and with any reward for held units."""
        if granted.key not in self._outcomes:
            self.budget.note_solve(len(self.solved) + 1)
            solutions = solved_together(self.periods, self._as_planned(granted))
            figures = zip(*((one.cost, one.bound, one.relaxed) for one in solutions), strict=True)
            self._outcomes[granted.key] = Outcome(*map(self._expected, figures))
            self.solved.append((granted, self._outcomes[granted.key]))
        return self._outcomes[granted.key]

    def total(self, card: RateCard) -> float:
        """Reward plus cost if tenants respond as predicted; infinite if the load would not fit."""
        terms = card.predicted(self.problem.loss_per_hour)
        reward = 0.0 if terms.when_held else float(terms.reward_per_unit @ self.problem.units)
        return reward + self.cost(Deadlines.of(terms, self.problem.slots.hours))

    def cost(self, granted: Deadlines) -> float:
        """With fractional machines, but infinite if whole ones would break the grid limit."""
        self.solve(granted)
        planned = self._as_planned(granted)
        cost = self._expected([one.cost(planned) for one in self.periods])
        return cost + float(self._beyond_mean_reward(granted).mean())

    def whole_total(self, card: RateCard) -> float:
        """Like `total`, on whole machines."""
        terms = card.predicted(self.problem.loss_per_hour)
        more = self._beyond_mean_reward(Deadlines.of(terms, self.problem.slots.hours))
        return self._expected([one.total(self._as_paid(terms)) for one in self.periods]) + float(more.mean())

    def runs(self, terms: Terms) -> tuple[list[Costed], Floats]:
        """Each period on whole machines, and the rewards that it really pays. Raises InfeasibleError."""
        granted, paid = Deadlines.of(terms, self.problem.slots.hours), self._as_paid(terms)
        solved_together(self.periods, self._as_planned(granted))
        runs = [one.costed(paid) for one in self.periods]
        counted = np.array([one.totals.reward for one in runs]) * self.kept
        return runs, counted + self._beyond_mean_reward(granted)

    def work_prices(self, granted: Deadlines) -> WorkPrices:
        problem, outcome = self.problem, self.solve(granted)
        fits, planned = math.isfinite(outcome.cost), self._as_planned(granted)
        scale = self.kept / np.array([pool.card_units_per_machine for pool, _ in self._pools])
        marginal_cost = np.vstack([one.solve(planned).marginal_cost for one in self.periods])
        beyond_end = np.concatenate([one.programme.carry_prices * fits for one in self.periods])
        if problem.boundary == "close":
            beyond_end += math.inf
        prices = WorkPrices(0.0, scale[:, None] * marginal_cost, scale * beyond_end, on_overflow=not fits)
        gained = 0.0
        for (pool, tenants), gains in zip(self._pools, prices.gains(int(granted.slots.max())), strict=True):
            deadlines, requests = granted.by_deadline(pool, tenants)
            rewards = planned.reward_by_deadline(tenants)
            paid = self.kept * rewards[:, None] if fits and rewards is not None else 0
            net = np.maximum(gains[deadlines] - paid, 0)
            gained += float((net * requests.T).sum()) / pool.requests_per_card_unit / len(self.periods)
        return replace(prices, constant=outcome.relaxed + gained)

    def cut(self, deadline_slots: Ints) -> Cut:
        """At the solve's marginal costs, each request would go to the cheapest slot within its deadline."""
        prices = self.work_prices(Deadlines(deadline_slots))
        table = np.zeros((len(deadline_slots), self.longest_slots + 1))
        for (pool, tenants), gains in zip(self._pools, prices.gains(self.longest_slots), strict=True):
            table[tenants] -= pool.roster.by_tenant(gains @ pool.series).T / pool.requests_per_card_unit
        return Cut(prices.constant, table / len(self.periods), prices.on_overflow)

    def hourly_cost(self, deadline_slots: Ints) -> float:
        """A quick estimate of `cost`, less a constant. Only for periods that are slow to solve."""
        costs = [one.by_the_hour(deadline_slots).cost for one in self.periods]
        return self.kept * sum(costs) / len(costs)

    @property
    def tolerance(self) -> float:
        """The share of the cost below which a further solve is not worth making."""
        inexact = any(improves(outcome.bound, outcome.cost, 1e-6) for _, outcome in self.solved)
        is_rough = inexact or len(self.periods) > 1 or self.periods[0].is_guided
        return INTEGER_GAP if is_rough else RELATIVE_TOLERANCE

    @property
    def overflow_tolerance(self) -> float:
        busiest = (float(one.arrivals.max()) / one.requests_per_machine for one in self.problem.pools)
        return 1e-7 * max(10.0, *busiest)

    def out_of_time(self) -> bool:
        return self.budget.search_seconds_left() <= 0

    def _beyond_mean_reward(self, granted: Deadlines) -> Floats:
        """By period: what its held work earns longest deadline first, less what it was counted at."""
        more, planned = np.zeros(len(self.periods)), self._as_planned(granted)
        for number, period in enumerate(self.periods if self.at_one_reward else ()):
            solution = period.solve(planned).solution
            for (pool, tenants), own in zip(period.problem.by_pool(), solution.pools, strict=True):
                rewards, counted = (one.reward_by_deadline(tenants) for one in (granted, planned))
                if own.held is not None and rewards is not None and counted is not None:
                    held = own.held.sum(axis=1, keepdims=True) * pool.requests_per_machine
                    reached = np.minimum(granted.by_deadline(pool, tenants)[1][:, ::-1].cumsum(axis=1), held)
                    units = np.diff(reached.sum(axis=0), prepend=0)[::-1] / pool.requests_per_card_unit
                    more[number] += units @ (rewards - counted * self.kept)
        return more

    def _as_paid(self, terms: Terms) -> Terms:
        """Rewards are paid in full, so beside a saving that is only partly kept they count for more."""
        return replace(terms, reward_per_unit=self._paid(terms.reward_per_unit, terms.when_held))

    def _as_planned(self, granted: Deadlines) -> Deadlines:
        if granted.held_reward is None:
            return granted
        return replace(granted, held_reward=self._paid(granted.held_reward, when_held=True))

    def _paid(self, rewards: Floats, when_held: bool) -> Floats:
        if when_held and self.at_one_reward:
            rewards = mean_held_reward(rewards, self.problem.units) * (rewards > 0)
        return rewards / self.kept

    def _expected(self, costs: Sequence[float]) -> float:
        mean = sum(costs) / len(costs)
        if self.kept == 1:
            return mean
        unheld = sum(one.solve(one.no_deadlines).cost for one in self.periods) / len(costs)
        return self.kept * mean + (1 - self.kept) * unheld


def improves(total: float, best: float, tolerance: float = RELATIVE_TOLERANCE) -> bool:
    """Whether a total is below the best by more than noise."""
    return total < best if math.isinf(best) else total < best - tolerance * max(abs(best), 1.0)
