"""Power caps in a cycle's plan. As in control, they come before the bill, and deadlines come before them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from upmrd.model.arrays import Mask
from upmrd.model.offer import RateCard, Terms
from upmrd.model.plan import Costed
from upmrd.model.problem import Problem
from upmrd.offers.solves import Solves
from upmrd.optimise.budget import Budget


class Caps:
    """A cap that a schedule keeps anyway changes nothing, and takes no solve."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._budget, slots = budget, problem.slots
        self._cap_kw = np.full(slots.count, np.inf) if problem.cap_kw is None else problem.cap_kw
        self._aim_kw = self._cap_kw - problem.one_machine_kw
        self._problem = replace(problem, cap_kw=self._aim_kw)

    @cached_property
    def _solves(self) -> Solves:
        return Solves(self._problem, self._budget, soft_caps=True)

    def kept_by(self, uncapped: Costed) -> Costed:
        """The schedule that passes the caps least on the same terms. The same object if it keeps them."""
        return self._solves.costed(uncapped.terms) if self._passed(uncapped).any() else uncapped

    def needing_another_offer(self, uncapped: Solves, card: RateCard) -> Solves | None:
        """The problem with the caps that some offer could keep, if this card's deadlines cannot keep them."""
        problem, losses = self._problem, self._problem.loss_per_hour
        if np.isinf(self._cap_kw).all() or problem.pricing.policy == "none":
            return None
        if not (passed := self._passed(self.kept_by(uncapped.costed(card.predicted(losses))))).any():
            return None
        hours = np.isfinite(losses) * problem.pricing.max_deadline_hours
        drawn_kw = self._solves.costed(Terms(hours, 0 * hours)).schedule.grid_kwh / problem.slots.hours
        # Nothing is paid for a cap that would be missed anyway. Each run of slots at one level is a cap.
        cap_of = np.append(0, self._cap_kw[1:] != self._cap_kw[:-1]).cumsum()
        in_reach = ~np.isin(cap_of, cap_of[drawn_kw > self._cap_kw * (1 + 1e-7)])
        if not (passed & in_reach).any():
            return None
        cap_kw = np.where(in_reach, np.maximum(self._aim_kw, drawn_kw), np.inf)
        return Solves(replace(problem, cap_kw=cap_kw), self._budget)

    def notes(self, capped: Costed, cost: float) -> list[str]:
        slots, notes = self._problem.slots, [f"Power caps cost {cost:z,.2f}, which the saving allows for."]
        if (passed := self._passed(capped)).any():
            over_kw = (capped.schedule.grid_kwh / slots.hours - self._cap_kw).max()
            notes.append(
                f"The deadlines are too short to keep the power cap at {slots.describe(passed)}. The plan "
                f"passes it by up to {over_kw:,.1f} kW."
            )
        return notes

    def _passed(self, costed: Costed) -> Mask:
        return costed.schedule.grid_kwh / self._problem.slots.hours > self._cap_kw * (1 + 1e-7)
