"""The pages: each command's report.html, and the daemon's own.

A report holds its script, style and data, and asks the network for nothing. The daemon's page has no inline
script, and its addresses are relative, to work behind a proxy.
"""

from collections.abc import Mapping
from typing import Literal

import pandas as pd

from upmrd.records.backtest import Backtest, Sweep
from upmrd.records.plan import Comparison, PlanSummary
from upmrd.records.status import Status
from upmrd.report import lines, plans, statement_page, tenant_page
from upmrd.report import status as state
from upmrd.report.charts import offer_chart, savings_chart, sweep_chart
from upmrd.report.templating import render
from upmrd.report.timeline import backtest_timeline, comparison_timeline, live_timeline, plan_timeline

Audience = Literal["operator", "tenant"]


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


def render_page(
    status: Status, plan: PlanSummary | None, schedule: pd.DataFrame, *, signed_in: bool = False
) -> str:
    zone, currency = state.zone_of(status, plan), status.currency
    charts = [offer_chart(plan)] if plan else []
    if len(status.earlier) > 1:
        charts.append(savings_chart(status.earlier[::-1], currency))
    timeline = None if schedule.empty else live_timeline(status, schedule, zone)
    return render(
        "page.html", charts, timeline, state=state, status=status, plan=plan, zone=zone, signed_in=signed_in
    )


def render_tenant_page(view: tenant_page.TenantView, form_key: str, problem: str) -> str:
    wording = {"words": tenant_page, "statement_page": statement_page, "lines": lines}
    return render("tenant.html", (), None, view=view, form_key=form_key, problem=problem, **wording)


def render_sign_in(audience: Audience, problem: str = "") -> str:
    """The style is inline, so that the form needs no other route to be open."""
    return render("sign_in.html", audience=audience, problem=problem)
