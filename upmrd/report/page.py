"""The daemon's page. It has no inline script, and its addresses are relative, to work behind a proxy."""

import pandas as pd

from upmrd.records.plan import PlanSummary
from upmrd.records.status import Status
from upmrd.report import status as state
from upmrd.report.charts import offer_chart, savings_chart
from upmrd.report.templating import render
from upmrd.report.timeline import live_timeline


def render_page(status: Status, plan: PlanSummary | None, schedule: pd.DataFrame) -> str:
    zone, currency = state.zone_of(status, plan), status.currency
    charts = [offer_chart(plan)] if plan else []
    if len(status.earlier) > 1:
        charts.append(savings_chart(status.earlier[::-1], currency))
    timeline = None if schedule.empty else live_timeline(status, schedule, zone)
    return render("page.html", charts, timeline, state=state, status=status, plan=plan, zone=zone)


def render_sign_in(failed: bool) -> str:
    """The style is inline, so that the form needs no other route to be open."""
    return render("sign_in.html", failed=failed)
