"""From a problem to an audited plan."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from upmrd.model.audit import audit
from upmrd.model.errors import InfeasibleError, UpmrdError
from upmrd.model.idle_battery import serves_only_peaks
from upmrd.model.offer import LOSS_ERROR, PAY_WHEN_HELD, RateCard
from upmrd.model.plan import Advice, Costed, Plan, Proof, tenant_gains
from upmrd.model.problem import Problem
from upmrd.model.split import Split
from upmrd.offers.caps import Caps
from upmrd.offers.cycle import Deadlines
from upmrd.offers.held.split import HeldSplit
from upmrd.offers.jobs.planner import plan_around_jobs
from upmrd.offers.merged import as_one_pool, is_worth_merging, save_alike
from upmrd.offers.past_periods import PastPeriods
from upmrd.offers.reduced import in_hours, quicker, what_fits
from upmrd.offers.search import Choice, Search
from upmrd.offers.solves import Solves
from upmrd.optimise.budget import Budget

_IN_HOURS = "The offer was chosen in steps of an hour, and its gap is for those."
_GUIDED = (
    "To keep the plan quick, a solve in hours sets what may be held for a reward, and any battery's level at "
    "the end of each day. The gap leaves out what that costs."
)
_NO_RANGE = "There is no expected saving, as the load would not fit the site unless work waited."
_IDLE = (
    "The battery is left idle, as on past periods it adds too little to be worth its wear. It is still used "
    "for a power cap, an event, or prices that pay for that wear."
)
_AS_ONE = "The offer was chosen with the pools taken as one, and its gap is for that."
_RATCHET = "The carried cost includes an estimate of what this peak adds to later bills by ratchet."
_YEARLY = (
    "The carried cost includes what this peak adds to later bills. A yearly peak counts at its whole cost, "
    "as if no later month would pass it."
)
_BY_CHANCE = (
    "The coincident charge is a forecast: each slot is priced by its chance of holding a coincident peak. "
    "A cycle's real charge and saving turn on where the peaks fall, and can lie outside any range shown."
)
_EVENTS = (
    "Payments for events are a forecast. The plan allows for {called} called and {likely} likely, on days "
    "that it picks by months, events_per_month and event_hours, and takes the forecast load as their "
    "baseline. The real saving turns on how many are called, and can lie outside any range shown."
)
_EXPORTS = (
    "Where exports would earn more than energy costs, they are planned at the energy price, and the gap is "
    "for that approximation. The bill shown is exact."
)
_CARBON = (
    "The carbon price steers the offer and the schedule, and counts in the gap. It is in no figure of money."
)
_FOR_CAPS = (
    "The offer is the cheapest whose deadlines keep the power caps on the forecast load. It was not judged "
    "on past periods, and may cost more than it saves."
)
_NO_GAIN = (
    "Nothing is offered. An offer would pay if the load were known in advance, but on past periods it shows "
    "no clear gain once forecast errors are allowed for. The gap is to that offer."
)


def plan_cycle(
    problem: Problem, budget: Budget, card: RateCard | None = None, *, advise: bool = True
) -> Plan:
    """Choose a card, unless one is already binding, and schedule the cycle under it.

    The card is chosen on tenants' predicted responses, since they may declare afresh once they see it.
    The schedule follows the declarations, and keeps the power caps as far as they allow.
    """
    return plan_around_jobs(problem, budget, lambda rest: _plan(rest, budget, card, advise))


def plan_what_fits(
    problem: Problem, budget: Budget, card: RateCard | None = None, *, advise: bool = False
) -> Plan:
    """A cycle has to run even if its load is too much, so then the part that fits is planned."""

    def plan_rest(rest: Problem) -> Plan:
        try:
            return _plan(rest, budget, card, advise)
        except InfeasibleError as error:
            shortfall = str(error).removeprefix("no feasible plan: ")
        plan = _plan(what_fits(rest), budget, card, advise)
        return replace(plan, notes=(f"Only the load that fits is planned, as {shortfall}.", *plan.notes))

    return plan_around_jobs(problem, budget, plan_rest)


def _plan(problem: Problem, budget: Budget, card: RateCard | None, advise: bool) -> Plan:
    given, may_idle = problem, _battery_serves_only_peaks(problem)
    is_idle = problem.battery_is_idle and may_idle
    caps = Caps(problem, budget)
    problem = replace(problem.without_battery() if is_idle else problem, cap_kw=None)
    solves = Solves(problem, budget)
    offered = _merged_offer(solves, budget, card) or _offer(solves, budget, card)
    if may_idle and card is None and (unaided := _without_battery(offered, budget)):
        is_idle, offered, solves = True, unaided, Solves(problem := problem.without_battery(), budget)
    if is_idle != given.battery_is_idle:
        given = replace(given, battery_is_idle=is_idle)
    past, quick, proof, card_notes = offered.past, offered.quick, offered.proof, offered.notes
    if card is None and (within_reach := caps.needing_another_offer(solves, offered.card)):
        card, proof, card_notes = _choose(Search([within_reach], budget), None)
        card_notes.append(_FOR_CAPS)
    card = card or offered.card
    chosen = solves.costed(problem.terms(card))
    granted = Deadlines.of(chosen.terms, problem.slots.hours)
    if proof is None:
        bound = solves.solve(granted).bound + chosen.totals.reward * (not card.when_held)
        proof = Proof(1, 1, _gap(chosen.objective, bound))
    advice = _advice(solves, quick, card, chosen) if advise else None
    expected, notes = past.expected_saving(chosen.terms) if past else None, _notes(solves, card, chosen)
    notes += (_NO_RANGE,) * bool(problem.periods and not expected)
    if (capped := caps.kept_by(chosen)) is not chosen:
        cost, chosen = capped.totals.cost - chosen.totals.cost, capped
        expected, notes = expected and expected.less(cost), (*notes, *caps.notes(capped, cost))
    if is_idle:
        schedule = replace(chosen.schedule, battery_level_kwh=np.full(problem.slots.count, given.stored_kwh))
        chosen, notes = replace(chosen, schedule=schedule), (*notes, _IDLE)
    budget.progress("auditing")
    splits = tuple(_splits(problem, granted, chosen))
    plan = Plan(
        given, card, chosen, solves.baseline, splits, proof, advice, notes, expected, tuple(card_notes)
    )
    if faults := audit(plan):
        raise UpmrdError(
            f"the plan failed its audit and is not published: {'; '.join(faults)}. This is a bug"
        )
    return plan


@dataclass(frozen=True, eq=False)
class _Offered:
    """`quick` is the forecast at the size at which the card was judged. A binding card has no `proof` yet."""

    card: RateCard
    proof: Proof | None
    notes: list[str]
    past: PastPeriods | None
    quick: Solves


def _offer(solves: Solves, budget: Budget, card: RateCard | None, *, merge: bool = False) -> _Offered:
    problem, past, quick = solves.problem, None, solves
    # A load that needs deadlines in order to fit is judged only as it is forecast.
    if solves.baseline:
        when_held = _pays_when_held(problem, card)
        past = PastPeriods.of(problem, budget, when_held=when_held, merge=merge)
        smaller = quicker(problem, is_slow=when_held)
        if merge or smaller is not problem:
            quick = Solves(as_one_pool(smaller) if merge else smaller, budget)
    if card:
        return _Offered(card, None, [], past, quick)
    search = past.search if past else Search([quick], budget)
    card, proof, notes = _choose(search, past)
    notes += [_IN_HOURS] * (search.problem.slots != problem.slots) + [_AS_ONE] * merge
    return _Offered(card, proof, notes, past, quick)


def _merged_offer(solves: Solves, budget: Budget, card: RateCard | None) -> _Offered | None:
    """None unless that is much quicker, and the pools themselves bear it out."""
    problem = solves.problem
    is_slow = problem.periods or _pays_when_held(problem, card)
    if not (solves.baseline and is_worth_merging(problem) and is_slow):
        return None
    offered = _offer(solves, budget, card, merge=True)
    apart = solves if offered.quick.problem.slots == problem.slots else Solves(in_hours(problem), budget)
    return offered if save_alike(apart, offered.quick, problem.terms(offered.card)) else None


def _battery_serves_only_peaks(problem: Problem) -> bool:
    tariffs = [*(one.tariff for one in problem.periods), problem.tariff]
    prices = np.concatenate([one.price_per_kwh for one in tariffs])
    limit_kw = np.minimum(problem.grid_limit_kw, math.inf if problem.cap_kw is None else problem.cap_kw)
    has_solar = problem.solar_kw is not None
    return serves_only_peaks(problem.battery, [problem.tariff], prices, limit_kw, has_solar=has_solar)


def _without_battery(offered: _Offered, budget: Budget) -> _Offered | None:
    """None if the battery is worth its risk. Control must order it ahead, so it wears in vain at times."""
    if not offered.past:
        return None
    past = offered.past.without_battery()
    card, proof, notes = _choose(past.search, past)
    if offered.past.beats(offered.card, past, card):
        return None
    notes += [one for one in offered.notes if one != _NO_GAIN]
    return _Offered(card, proof, notes, past, Solves(offered.quick.problem.without_battery(), budget))


def _pays_when_held(problem: Problem, card: RateCard | None) -> bool:
    return card.when_held if card else problem.pricing.policy == PAY_WHEN_HELD


def _splits(problem: Problem, granted: Deadlines, chosen: Costed) -> Iterator[Split]:
    for (pool, tenants), own in zip(problem.by_pool(), chosen.schedule.pools, strict=True):
        served, share, waits = own.served_requests, own.held_share, granted.slots[tenants]
        if chosen.terms.when_held:
            yield HeldSplit(pool, waits, served, np.zeros((len(served), 1)) if share is None else share)
        else:
            yield Split(pool, waits, served)


def _choose(search: Search, past: PastPeriods | None) -> tuple[RateCard, Proof, list[str]]:
    problem = search.problem
    choice: Choice = import_module(f"upmrd.offers.policies.{problem.pricing.policy}").choose(search)
    solves, card = len(search.solved), choice.card
    if fits := math.isfinite(search.whole_total(card)):
        card = min([*reversed(choice.rivals), card], key=search.whole_total)
    notes = []
    if past and fits and card.pays and not past.gains_by(card):
        card = next((one for one in choice.rivals if not one.pays), RateCard(card.policy))
        notes.append(_NO_GAIN)
    gap = _gap(search.whole_total(card), choice.bound)
    baselines = [one.baseline.objective for one in search.periods if one.baseline]
    baseline_profit = (problem.revenue or 0.0) - float(np.mean(baselines)) if baselines else None
    return card, Proof(choice.candidates, solves, gap, choice.curve, baseline_profit), notes


def _gap(cost: float, bound: float) -> float:
    """A cost under one unit of money counts as one."""
    return float(max(cost - bound, 0.0) / max(abs(cost), 1.0))


def _advice(solves: Solves, quick: Solves, card: RateCard, chosen: Costed) -> Advice:
    """The savings at other delay costs are found on the `quick` problem, and scaled to the plan's own."""
    problem = solves.problem

    def saving_if(factor: float) -> float | None:
        if solves.baseline is None or quick.baseline is None:
            return None
        total = quick.estimate(problem.terms(card, factor))
        saving, planned = (quick.baseline.totals.cost - one for one in (total, quick.estimate(chosen.terms)))
        scale = (solves.baseline.totals.cost - chosen.totals.cost) / planned if planned > 0 else 1.0
        return saving * scale if math.isfinite(saving) else None

    gain = float(tenant_gains(problem, chosen).sum())
    return Advice(gain, saving_if(1 + LOSS_ERROR), saving_if(1 - LOSS_ERROR))


def _notes(solves: Solves, card: RateCard, chosen: Costed) -> tuple[str, ...]:
    problem, costs = solves.problem, solves.programme.costs
    notes = [
        f"{name}: its tiers are planned at their marginal price for this load, and the gap is for that "
        "approximation. The bill shown is exact."
        for name in costs.approximated
    ]
    if solves.is_guided and chosen.terms.deadline_hours.any():
        notes.append(_GUIDED)
    if not all(hinge.billed for peak in costs.peaks for hinge in peak.hinges):
        notes.append(_YEARLY if any(one.yearly for one in problem.tariff.demand_charges) else _RATCHET)
    if any(one.provisional for one in problem.tariff.coincident):
        notes.append(_BY_CHANCE)
    if events := problem.tariff.events:
        likely = sum(one.is_likely for one in events)
        notes.append(_EVENTS.format(called=len(events) - likely, likely=likely))
    if (problem.tariff.export_per_kwh > problem.tariff.price_per_kwh)[problem.net_other_kwh < 0].any():
        notes.append(_EXPORTS)
    if np.any(costs.carbon.per_kwh):
        notes.append(_CARBON)
    predicted = card.predicted(problem.loss_per_hour)
    if not np.array_equal(predicted.deadline_hours, chosen.terms.deadline_hours):
        notes.append(
            "The offer and its gap rest on predicted responses; the schedule and totals follow declarations."
        )
    return tuple(notes)
