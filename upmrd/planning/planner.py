"""From a problem to an audited plan."""

from dataclasses import replace
from importlib import import_module

import numpy as np

from upmrd.model.audit import audit
from upmrd.model.errors import InfeasibleError, UpmrdError
from upmrd.model.offer import RateCard, Terms
from upmrd.model.plan import Advice, Costed, Plan, Proof, tenant_gains
from upmrd.model.problem import Problem
from upmrd.model.split import Split
from upmrd.planning.budget import Budget
from upmrd.planning.rounding import costed, runnable
from upmrd.planning.search import Choice, Search

LOSS_ERROR = 0.2


def plan_cycle(
    problem: Problem, budget: Budget, card: RateCard | None = None, *, advise: bool = True
) -> Plan:
    """Choose a card, unless one is already binding, and schedule the cycle under it.

    The card is chosen on tenants' predicted responses, since they may declare afresh once they see it.
    The schedule follows the declarations.
    """
    search = Search(problem, budget)
    baseline = _baseline(search)
    if card is None:
        card, proof = _choose(search)
        if baseline:
            proof = replace(proof, baseline_profit=(problem.revenue or 0.0) - baseline.totals.cost)
    else:
        proof = None
    chosen = _costed(search, problem.roster.terms(card, problem.pricing, problem.slots.hours))
    deadline_slots = chosen.terms.deadline_slots(problem.slots.hours)
    if proof is None:
        proof = Proof(
            1, 1, _gap(chosen.totals.cost, chosen.totals.reward + search.solve(deadline_slots).bound)
        )
    advice = _advice(search, card, chosen, baseline) if advise else None
    budget.progress("auditing")
    split = Split(problem, deadline_slots, chosen.schedule.served_requests)
    plan = Plan(problem, card, chosen, baseline, split, proof, advice, _notes(search, card, chosen))
    if faults := audit(plan):
        raise UpmrdError(
            f"the plan failed its audit and is not published: {'; '.join(faults)}. This is a bug"
        )
    return plan


def _costed(search: Search, terms: Terms) -> Costed:
    deadline_slots = terms.deadline_slots(search.problem.slots.hours)
    return costed(search.programme, terms, search.solve(deadline_slots), search.schedule(deadline_slots))


def _baseline(search: Search) -> Costed | None:
    """The paper's UP: no deferral and no battery, with machines still switched at least cost."""
    nothing = np.zeros(len(search.problem.roster.names))
    no_slots = nothing.astype(np.int64)
    terms, programme = Terms(nothing, nothing), search.programme
    try:
        if search.problem.battery.capacity_kwh or (search.problem.roster.loss_per_hour == 0).any():
            solution = programme.solve(no_slots, battery=False)
            return costed(programme, terms, solution, runnable(programme, no_slots, solution, battery=False))
        return _costed(search, terms)
    except InfeasibleError:
        return None


def _choose(search: Search) -> tuple[RateCard, Proof]:
    problem, loss_per_hour = search.problem, search.problem.roster.loss_per_hour
    choice: Choice = import_module(f"upmrd.planning.policies.{problem.pricing.policy}").choose(search)
    solves, card = len(search.solved), choice.card
    cost = _costed(search, card.predicted(loss_per_hour)).totals.cost
    for rival in choice.rivals:
        rival_cost = _cost_if_feasible(search, rival.predicted(loss_per_hour))
        if rival_cost is not None and rival_cost <= cost:
            card, cost = rival, rival_cost
    return card, Proof(choice.candidates, solves, _gap(cost, choice.bound), choice.curve)


def _cost_if_feasible(search: Search, terms: Terms) -> float | None:
    try:
        return _costed(search, terms).totals.cost
    except InfeasibleError:
        return None


def _gap(cost: float, bound: float) -> float:
    """A cost under one unit of money counts as one."""
    return float(max(cost - bound, 0.0) / max(abs(cost), 1.0))


def _advice(search: Search, card: RateCard, chosen: Costed, baseline: Costed | None) -> Advice:
    problem = search.problem

    def saving_if(factor: float) -> float | None:
        if baseline is None:
            return None
        roster = replace(problem.roster, loss_per_hour=problem.roster.loss_per_hour * factor)
        cost = _cost_if_feasible(search, roster.terms(card, problem.pricing, problem.slots.hours))
        return None if cost is None else baseline.totals.cost - cost

    gain = float(tenant_gains(problem, chosen.terms).sum())
    return Advice(gain, saving_if(1 + LOSS_ERROR), saving_if(1 - LOSS_ERROR))


def _notes(search: Search, card: RateCard, chosen: Costed) -> tuple[str, ...]:
    problem, costs = search.problem, search.programme.costs
    notes = [
        f"{name}: its tiers are planned at their marginal price for this load, and the gap is for that "
        "approximation. The bill shown is exact."
        for name in costs.approximated
    ]
    if any(peak.later for peak in costs.peaks):
        notes.append(
            "The carried cost includes an estimate of what this peak adds to later bills by ratchet."
        )
    predicted = card.predicted(problem.roster.loss_per_hour)
    if not np.array_equal(predicted.deadline_hours, chosen.terms.deadline_hours):
        notes.append(
            "The offer and its gap rest on predicted responses; the schedule and totals follow declarations."
        )
    return tuple(notes)
