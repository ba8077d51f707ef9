"""The paper's four cases side by side, and what the other offer policies would add."""

from collections.abc import Callable

import pandas as pd

from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import PAY_WHEN_HELD
from upmrd.model.plan import Plan
from upmrd.model.problem import CycleLoad, Problem
from upmrd.offers.planner import plan_cycle
from upmrd.offers.worth import deadline_worth
from upmrd.optimise.budget import Budget
from upmrd.records.plan import Case, Comparison, PlanSummary
from upmrd.records.schedule import schedule_table
from upmrd.sources.feeds import Feeds
from upmrd.sources.warnings import warn_of_saving


def compare_cases(
    problem: Problem, load: CycleLoad, feeds: Feeds, progress: Callable[[str, float], None]
) -> tuple[Comparison, dict[str, pd.DataFrame]]:
    """The comparison, and each feasible case's schedule. `progress` hears a detail and the share done."""
    policy = "log" if problem.pricing.policy == "none" else problem.pricing.policy
    wanted = {
        "UP": ("none", False),
        "UPS": ("none", True),
        "UPMR": (policy, False),
        "UPMRS": (policy, True),
    } | {other: (other, True) for other in ("log", "menu", PAY_WHEN_HELD) if other != policy}
    has_battery = bool(problem.battery.capacity_kwh)
    outcomes: dict[tuple[str, bool], Plan | InfeasibleError] = {}
    cases: dict[str, Case] = {}
    schedules = {}

    def budget(doing: str) -> Budget:
        return feeds.budget(lambda detail: progress(f"{doing}, {detail}", len(cases) / (len(wanted) + 1)))

    for name, (case_policy, wants_battery) in wanted.items():
        key = (case_policy, wants_battery and has_battery)
        if key not in outcomes:
            outcomes[key] = _planned(problem, *key, budget(name))
        outcome = outcomes[key]
        if isinstance(outcome, InfeasibleError):
            cases[name] = Case(policy=case_policy, battery=key[1], infeasible=str(outcome))
            continue
        warn_of_saving(feeds, outcome.saving, outcome.baseline.totals if outcome.baseline else None)
        summary = PlanSummary.of(outcome, load, feeds.calendar.currency, feeds.sources)
        cases[name] = Case(**dict(summary), policy=case_policy, battery=key[1])
        schedules[name] = schedule_table(outcome, load)
    if not schedules:
        raise InfeasibleError(cases["UPMRS"].infeasible)
    worth = deadline_worth(problem, budget("the worth of deadlines"))
    return Comparison(**dict(summary), cases=cases, worth=worth), schedules


def _planned(problem: Problem, policy: str, battery: bool, budget: Budget) -> Plan | InfeasibleError:
    problem = problem.with_policy(policy)
    if not battery:
        problem = problem.without_battery()
    try:
        return plan_cycle(problem, budget, advise=policy != "none")
    except InfeasibleError as error:
        return error
