import json
import mimetypes
import re

import pandas as pd
import pytest

from tests.report.samples import MARKUP, live
from tests.support.browser import visit
from tests.support.loopback import Answer, Loopback
from tests.support.site import FORMULA, SCRIPT
from upmrd.records.plan import PlanSummary
from upmrd.records.status import Status
from upmrd.report.html import render_page, render_sign_in
from upmrd.report.templating import static_files

POLICY = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:"
}
RANGE = "() => document.querySelector('[data-chart=power]').layout.xaxis.range"


def page_of(status, plan, table):
    return render_page(Status(**status), plan and PlanSummary(**plan), table)


def serving(page, status=200):
    """Below a prefix, as behind a proxy."""

    def answer(request):
        if request.path in ("/upmrd/", "/upmrd/sign-in"):
            return Answer(page.encode(), status, POLICY | {"Content-Type": "text/html"})
        if path := static_files().get(request.path.removeprefix("/upmrd/static/")):
            return Answer(path.read_bytes(), headers={"Content-Type": mimetypes.guess_type(path.name)[0]})
        return Answer(status=404)

    return answer


@pytest.mark.parametrize("width", [1280, 390])
def test_the_page_answers_at_a_glance(browser, plan, schedule, width):
    status, table = live(plan, schedule)
    times = {"start": table["start"][90], "end": table["start"][93], "entered_at": table["start"][0]}
    unknown = dict.fromkeys(["cancelled_at", "met", "missed_by_kw", "peak_kw"])
    status["events"] = [{"id": 7, "cap_kw": 2e4, "state": "coming", "estimated": False} | times | unknown]
    with (
        Loopback(serving(page_of(status, plan, table))) as server,
        visit(browser, f"{server.url}/upmrd/", width=width) as seen,
    ):
        drawn = seen.charts()
        assert set(drawn) == {"power", "load", "price", "backlog", "battery", "profit", "savings"}
        assert all(drawn.values()), drawn
        assert (seen.errors, seen.outside, seen.overflows()) == ([], [], False)
        assert all(request.path.startswith("/upmrd/") for request in server.requests)
        assert seen.page.inner_text("h1") == "Healthy"
        for phrase in ("At Tue 4 Nov 07:10", "4,321", "LOSS -2,500", "not metered", SCRIPT, FORMULA, MARKUP):
            assert phrase in seen.text()
        assert seen.page.evaluate(RANGE) == ["2025-11-03T19:10", "2025-11-06T07:10"]


def test_a_plans_notes_give_times_as_people_write_them(plan, schedule):
    plan["notes"] = ["The power cap at 2025-11-03T17:00:00-05:00 to 2025-11-03T19:00:00-05:00 is passed."]
    status, table = live(plan, schedule)
    assert "The power cap at Mon 3 Nov 17:00 to Mon 3 Nov 19:00 is passed." in page_of(status, plan, table)


def test_a_daemon_with_nothing_yet_says_why(browser):
    status = dict.fromkeys(("decision", "books", "next_card")) | {
        "now": "2025-11-01T12:00:00+00:00",
        "currency": "USD",
        "ready": False,
        "problems": ["There is no plan.", f"workload:traces is down: {SCRIPT}"],
        "warnings": [],
        "sources": {"workload:traces": {"up": False, "error": SCRIPT, "duration_seconds": 0}},
        "earlier": [],
        "events": [],
    }
    with (
        Loopback(serving(page_of(status, None, pd.DataFrame()))) as server,
        visit(browser, f"{server.url}/upmrd/") as seen,
    ):
        assert seen.page.inner_text("h1") == "Not ready"
        assert all(
            phrase in seen.text() for phrase in ("There is no plan.", "workload:traces is down", SCRIPT)
        )
        assert (seen.charts(), seen.errors, seen.outside) == ({}, [], [])


@pytest.mark.parametrize(
    ("part", "change", "phrase"),
    [
        (
            "decision",
            {"mode": "fallback", "reason": "the solver timed out"},
            "fallback mode: the solver timed out",
        ),
        ("decision", {"at_risk_requests": 1200.0}, "missing their deadline: 1,200"),
        ("books", {"late_requests": 0.4}, "late in this cycle: &lt;1"),
    ],
)
def test_a_ready_daemon_in_trouble_is_not_called_healthy(plan, schedule, part, change, phrase):
    status, table = live(plan, schedule)
    status[part] |= change
    page = page_of(status, plan, table)
    assert phrase in page
    assert "Needs attention" in page
    assert "Healthy" not in page


def test_the_page_refreshes_keeps_its_view_and_owns_up_when_stale(browser, plan, schedule):
    status, table = live(plan, schedule)
    first = serving(page_of(status, plan, table))
    with Loopback(first) as server, visit(browser, f"{server.url}/upmrd/", fake_clock=True) as seen:
        page = seen.page
        seen.charts()
        page.get_by_role("button", name="Whole cycle").click()

        server.script = [serving(page_of(status | {"ready": False}, plan, table))]
        page.clock.fast_forward(60_000)
        page.get_by_role("heading", name="Not ready").wait_for()
        assert all(seen.charts().values())
        assert page.evaluate(RANGE) == ["2025-11-01T00:00", "2025-11-08T00:00"]
        assert seen.errors == []

        server.script = [Answer(fault="hang up")]
        page.clock.fast_forward(60_000)
        page.get_by_text("The daemon is not answering").wait_for()

        server.script = [first]
        page.clock.fast_forward(60_000)
        page.get_by_role("heading", name="Healthy").wait_for()
        assert page.is_hidden("#stale")

        server.script = [serving(render_sign_in("operator"), 401)]
        page.clock.fast_forward(60_000)
        page.get_by_role("button", name="Sign in").wait_for()


def test_signing_in_posts_the_token(browser):
    with (
        Loopback(
            serving(render_sign_in("operator")), serving(render_sign_in("operator", "It was not accepted."))
        ) as server,
        visit(browser, f"{server.url}/upmrd/") as seen,
    ):
        assert "not accepted" not in seen.text()
        seen.page.get_by_label("token").fill("wrong")
        seen.page.get_by_role("button").click()
        seen.page.get_by_text("not accepted").wait_for()
        sent = server.requests[1]
        assert (sent.method, sent.path, sent.body) == ("POST", "/upmrd/sign-in", b"token=wrong")
        assert (seen.errors, seen.outside) == ([], [])


@pytest.mark.parametrize("name", ["", "..", "../page.py", "missing.js", "widgetbundle.js"])
def test_only_the_pages_own_files_are_static(name):
    assert static_files().get(name) is None


def figures_of(page):
    return json.loads(re.search(r'id="figures">(.*?)</script>', page)[1])


def test_the_backlog_is_drawn_only_as_far_as_the_controller_looks(plan, schedule):
    status, table = live(plan, schedule, slot=80)
    columns = figures_of(page_of(status, plan, table))["columns"]
    for name in ("backlog_requests", "battery_level_kwh"):
        assert [value is None for value in columns[name][:-1]] == (table.index >= 104).tolist()
    assert None not in columns["power_kw"]


def test_the_profit_chart_keeps_to_the_forecast_that_chose_the_offer(plan, schedule):
    status, table = live(plan, schedule)

    def gain_shown():
        chart = figures_of(page_of(status, plan, table))["charts"]["profit"]
        profits = {one["name"]: one["y"][0] for one in chart["traces"] if one["y"]}
        return profits["Chosen"] - profits["Baseline"]

    at_first = gain_shown()
    assert plan["expected_saving"]["mean"] < at_first < plan["expected_saving"]["high"]
    plan["baseline"]["profit"] += 50_000  # As when the plan is made days after its card.
    assert gain_shown() == at_first


def test_a_plan_made_before_any_declaration_says_so(plan, schedule):
    status, table = live(plan, schedule)
    plan["expected_saving"], notice = None, "planned before any deadline was declared"
    assert notice not in page_of(status, plan, table)
    for tenant in plan["offer"]["tenants"].values():
        tenant["deadline_hours"] = 0.0
    assert notice in page_of(status, plan, table)
