"""A plan for a site with jobs. Trials say what they do, and the programme plans the rest around that."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats
from upmrd.model.expected import ExpectedSaving, spread_of
from upmrd.model.offer import Terms
from upmrd.model.plan import Plan
from upmrd.model.problem import PoolProblem, Problem
from upmrd.model.split import Split, block_rows
from upmrd.offers.jobs.cards import JobCard, agreed_under, choose_card, gains
from upmrd.offers.jobs.trials import Trial, Trials, with_jobs_as_load
from upmrd.offers.solves import Solves
from upmrd.optimise.budget import Budget
from upmrd.state.agreements import Agreed

_TRIED = (
    "The figures for jobs are estimates. They come from trials of whole past jobs, with the daemon's own "
    "dispatcher, on a simulated scheduler. A trial knows its prices ahead, so it may save more than control."
)


@dataclass(frozen=True, eq=False)
class _JobPlan:
    """It shows the `period` with the middle gain."""

    trials: Trials
    offer: JobCard
    agreed: Agreed
    period: int
    run: Trial
    expected: ExpectedSaving

    @classmethod
    def of(cls, problem: Problem, pool: PoolProblem) -> "_JobPlan":
        offer = choose_card(trials := Trials(problem, pool))
        found = gains(trials, agreed := agreed_under(trials, offer))
        period = int(np.argsort(found, kind="stable")[(len(found) - 1) // 2])
        run, mean = trials.run(agreed, period, problem.tariff, problem.cap_kw), float(found.mean())
        spread = math.hypot(spread_of(found), tuning.DOUBT_OF_LOSS)
        return cls(trials, offer, agreed, period, run, ExpectedSaving.of(mean, spread, 0.0, len(found)))


class _RunSplit(Split):
    """A job's work counts as held in the slots in which it runs."""

    def __init__(self, pool: PoolProblem, run: Trial, *, when_held: bool) -> None:
        self._pool, self._run = pool, run
        if when_held:
            self.held_requests = run.held.sum(axis=1) * pool.fleet.requests_per_machine_hour

    def blocks(self) -> Iterator[Floats]:
        return self._in_requests(self._run.served)

    def held_blocks(self) -> Iterator[Floats]:
        return self._in_requests(self._run.held)

    def _in_requests(self, machine_hours: Floats) -> Iterator[Floats]:
        per_hour, roster = self._pool.fleet.requests_per_machine_hour, self._pool.roster
        return (roster.by_tenant(machine_hours[rows]) * per_hour for rows in block_rows(self._pool))


def plan_around_jobs(problem: Problem, budget: Budget, plan_rest: Callable[[Problem], Plan]) -> Plan:
    if not any(one.jobs for one in problem.pools):
        return plan_rest(problem)
    budget.progress("trying offers on past jobs")
    jobs = {one.name: _JobPlan.of(problem, one) for one in problem.pools if one.jobs}
    rest = with_jobs_as_load(problem, {name: one.run for name, one in jobs.items()})
    if not any(one.is_offered for one in rest.pools):
        rest = replace(rest.with_policy("none"), periods=rest.periods * bool(problem.battery.capacity_kwh))
    plan = plan_rest(rest)
    unheld = with_jobs_as_load(problem, {name: one.trials.unheld(one.period) for name, one in jobs.items()})
    if any(one.run is not one.trials.unheld(one.period) for one in jobs.values()):
        plan = replace(plan, baseline=Solves(replace(unheld, cap_kw=None), budget).baseline)
    for number, (pool, arriving) in enumerate(zip(problem.pools, unheld.pools, strict=True)):
        if one := jobs.get(pool.name):
            shown = replace(
                pool, series=arriving.series, job_card=one.offer.card, for_caps_only=one.offer.for_caps_only
            )
            plan = _with_pool(plan, number, shown, one)
    expected = plan.expected
    for one in jobs.values():
        expected = expected.plus(one.expected) if expected else one.expected
    return replace(
        plan,
        problem=replace(plan.problem, other_kw=problem.other_kw),
        expected=expected if problem.periods else None,
        advice=None if any(one.offer.card.pays for one in jobs.values()) else plan.advice,
        notes=(*plan.notes, _TRIED),
    )


def _with_pool(plan: Plan, number: int, pool: PoolProblem, job_plan: _JobPlan) -> Plan:
    """With one pool's arrivals, terms and payments in place of its fixed load's."""
    trials, run, own, chosen = job_plan.trials, job_plan.run, job_plan.agreed.terms, plan.chosen
    pools, schedules, splits = list(plan.problem.pools), list(chosen.schedule.pools), list(plan.splits)
    backlog = np.maximum((pool.arrivals - schedules[number].served_requests).cumsum().round(6), 0.0)
    pools[number], splits[number] = pool, _RunSplit(pool, run, when_held=own.when_held)
    schedules[number] = replace(schedules[number], backlog_requests=backlog)
    problem = replace(plan.problem, pools=tuple(pools))

    def placed(by_tenant: Floats | float, values: Floats) -> Floats:
        merged = np.array(np.broadcast_to(by_tenant, len(problem.names)), dtype=float)
        merged[problem.tenants[number]] = values
        return merged

    held_hours, paused_hours = (pool.roster.by_tenant(one.sum(axis=0)) for one in (run.held, run.paused))
    held_units = held_hours * pool.fleet.requests_per_machine_hour / pool.pricing.requests_per_unit
    totals = replace(
        chosen.totals,
        revenue=problem.revenue,
        reward=chosen.totals.reward + float(trials.paid(run, job_plan.agreed, job_plan.period).sum()),
        carried_cost=chosen.totals.carried_cost + trials.carried_cost(run, job_plan.period, problem.tariff),
        event_payment=chosen.totals.event_payment + trials.cut_payment(run, job_plan.period, problem.tariff),
    )
    chosen = replace(
        chosen,
        terms=Terms(
            placed(chosen.terms.deadline_hours, own.deadline_hours),
            placed(chosen.terms.reward_per_unit, own.reward_per_unit / pool.card_units),
            when_held=chosen.terms.when_held or own.when_held,
        ),
        paid_units=placed(chosen.paid_units, (held_units if own.when_held else pool.units) * pool.card_units),
        schedule=replace(chosen.schedule, pools=tuple(schedules)),
        totals=replace(totals, profit=None if totals.revenue is None else totals.revenue - totals.cost),
        paused_machine_hours=placed(chosen.paused_machine_hours, paused_hours),
    )
    proof = replace(
        plan.proof,
        candidates=plan.proof.candidates + job_plan.offer.candidates - 1,
        trials=plan.proof.trials + trials.count,
    )
    card_notes = (*plan.card_notes, *job_plan.offer.notes)
    return replace(
        plan, problem=problem, chosen=chosen, splits=tuple(splits), proof=proof, card_notes=card_notes
    )
