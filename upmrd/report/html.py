"""report.html: one file that holds its own script, style and data, and asks the network for nothing."""

from collections.abc import Mapping

import pandas as pd

from upmrd.records.backtest import Backtest, Sweep
from upmrd.records.plan import Comparison, PlanSummary
from upmrd.report import plans
from upmrd.report.charts import offer_chart, savings_chart, sweep_chart
from upmrd.report.templating import render
from upmrd.report.timeline import backtest_timeline, comparison_timeline, plan_timeline


def plan_report(plan: PlanSummary, schedule: pd.DataFrame) -> str:
    return render("plan.html", [offer_chart(plan)], plan_timeline(plan, schedule), plan=plan)


def compare_report(comparison: Comparison, schedules: Mapping[str, pd.DataFrame]) -> str:
    distinct, best = plans.distinct_plans(comparison), plans.best_case(comparison)
    labels = {name: plans.case_label(name) for name in distinct}
    # The last case of each policy is the one with the battery, if there is one.
    by_policy = {plan.offer.policy: plan for plan in distinct.values() if plan.offer.policy != "none"}
    return render(
        "compare.html",
        [offer_chart(plan) for plan in by_policy.values()],
        comparison_timeline(comparison, schedules, labels, best),
        comparison=comparison,
        best=distinct[best],
        best_label=labels[best],
    )


def backtest_report(backtest: Backtest, schedule: pd.DataFrame) -> str:
    chart = savings_chart(backtest.cycles, backtest.currency)
    return render("backtest.html", [chart], backtest_timeline(backtest, schedule), backtest=backtest)


def sweep_report(sweep: Sweep) -> str:
    return render("sweep.html", [sweep_chart(sweep)], sweep=sweep)
