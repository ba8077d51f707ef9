import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.report.samples import (
    AT,
    BATTERY,
    MARKUP,
    backtest_of,
    happened,
    plan_in,
    run,
    sweep_of,
    write_config,
)
from tests.support.browser import visit
from tests.support.site import FORMULA, SCRIPT
from upmrd.records.plan import PlanSummary
from upmrd.report.html import backtest_report, plan_report, sweep_report
from upmrd.report.timeline import MOST_POINTS

IN_TIME = {"power", "load", "price", "backlog"}
PLOT_SHARE = """() => Math.min(...[...document.querySelectorAll("[data-chart]")].map(
    (chart) => chart.querySelector(".nsewdrag").getBBox().width / chart.clientWidth))"""
RANGE = "(name) => document.querySelector(`[data-chart=${name}]`).layout.xaxis.range"


def assert_sound(seen, charts):
    drawn = seen.charts()
    assert set(drawn) == charts
    assert all(drawn.values()), drawn
    assert seen.page.evaluate(PLOT_SHARE) > 0.7
    assert (seen.errors, seen.outside) == ([], [])
    assert not seen.overflows()


def figures_in(report):
    return json.loads(re.search(r'id="figures">(.*?)</script>', report)[1])


def saved(folder, report):
    (folder / "report.html").write_text(report, encoding="utf-8")
    return folder / "report.html"


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (390, "dark")])
def test_a_plans_report_draws_offline_and_keeps_names_as_text(browser, planned, plan, width, scheme):
    with visit(browser, planned[0] / "report.html", width=width, color_scheme=scheme) as seen:
        assert_sound(seen, IN_TIME | {"battery", "profit"})
        assert set(seen.page.locator("#tenants td:first-child").all_inner_texts()) == {
            SCRIPT,
            FORMULA,
            MARKUP,
        }
        assert f"{plan['saving']:,.0f}" in seen.text()
        assert "GENERATED" in seen.text()


def test_charts_keep_the_cycles_clock_and_zoom_together(browser, planned):
    with visit(browser, planned[0] / "report.html", timezone_id="Asia/Tokyo") as seen:
        seen.charts()
        page, whole = seen.page, ["2025-11-01T00:00", "2025-11-08T00:00"]
        assert page.evaluate(RANGE, "power") == whole
        page.get_by_role("button", name="Busiest days").click()
        days = page.evaluate(RANGE, "backlog")
        assert pd.Timestamp(days[1]) - pd.Timestamp(days[0]) <= pd.Timedelta(days=2)
        box = page.locator("[data-chart=power]").bounding_box()
        page.mouse.move(box["x"] + 300, box["y"] + 120)
        page.mouse.down()
        page.mouse.move(box["x"] + 600, box["y"] + 120, steps=3)
        page.mouse.up()
        page.locator("[aria-pressed=true]").wait_for(state="detached")
        assert page.evaluate(RANGE, "price") == page.evaluate(RANGE, "power") != days
        page.get_by_role("button", name="All").click()
        assert page.evaluate(RANGE, "load") == whole
        assert seen.errors == []


def test_charts_hold_the_schedule_and_tell_bounds_from_solves(plan, schedule):
    schedule["price_is_forecast"] = schedule.index >= 24
    figures = figures_in(plan_report(PlanSummary(**plan), schedule))
    columns = figures["columns"]
    for name in ("power_kw", "baseline_power_kw", "served_requests", "arrived_high_requests"):
        np.testing.assert_allclose(columns[name][:-1], schedule[name], rtol=1e-5)
    assert columns["start"][:-1] == [start[:16] for start in schedule["start"]]
    assert [price is not None for price in columns["forecast_price"][:-1]] == list(
        schedule["price_is_forecast"]
    )
    traces = {trace["name"]: trace for trace in figures["charts"]["profit"]["traces"]}
    assert traces["Solved"]["y"] == [point["profit"] for point in plan["search"]["curve"] if point["solved"]]
    assert traces["Chosen"]["x"] == [plan["offer"]["reward_factor"]]


def test_a_menus_chart_is_its_rate_card(browser, tmp_path):
    plan_in(tmp_path, policy="menu")
    with visit(browser, tmp_path / "report.html") as seen:
        assert_sound(seen, IN_TIME | {"card"})


def test_a_comparison_draws_each_case(browser, tmp_path):
    run("compare", write_config(tmp_path, battery=BATTERY | {"wear_per_kwh": 0}), "--out", tmp_path)
    with visit(browser, tmp_path / "report.html", width=390) as seen:
        assert_sound(seen, IN_TIME | {"battery", "profit", "card"})
        assert "a menu of 2 deadlines" in seen.text()
        assert seen.charts()["power"] == 6
        assert "The menu would add" in seen.text()


def test_a_losing_cycle_stands_out(browser, tmp_path, plan, schedule):
    with visit(browser, saved(tmp_path, backtest_report(backtest_of(plan), happened(schedule)))) as seen:
        assert_sound(seen, IN_TIME | {"battery", "savings"})
        assert "25 Oct 2025" in seen.page.inner_text("tr.bad")
        assert "Loss" in seen.page.locator("[data-chart=savings] .legendtext").all_text_contents()


def test_a_small_loss_shows_beside_a_large_saving(browser, tmp_path, plan, schedule):
    backtest = backtest_of(plan)
    backtest.cycles[0] = backtest.cycles[0].model_copy(update={"saving": -1.0})
    with visit(browser, saved(tmp_path, backtest_report(backtest, happened(schedule)))) as seen:
        seen.charts()
        assert (
            seen.page.locator("[data-chart=savings] .bars .point path").all()[-2].bounding_box()["height"]
            >= 3
        )
        row = dict(
            zip(
                *(
                    seen.page.locator(one).first.locator("th, td").all_inner_texts()
                    for one in ("thead tr", "tbody tr")
                ),
                strict=True,
            )
        )
    assert (row["Baseline's bill"], row["Rewards"]) == (
        f"{plan['baseline']['bill']:,.0f}",
        f"{plan['totals']['reward']:,.0f}",
    )


def test_a_sweeps_settings_stay_text_in_its_chart(browser, tmp_path, plan):
    values = ["<a href=x>a</a>", "<b>&amp;</b>", "--plan"]
    with visit(browser, saved(tmp_path, sweep_report(sweep_of(plan, values)))) as seen:
        assert_sound(seen, {"sweep"})
        assert seen.page.locator(".xtick").all_text_contents() == values
        assert "Run 3 failed" in seen.text()


def test_a_year_of_short_slots_is_thinned_but_keeps_its_peak(plan, schedule):
    starts = pd.date_range("2025-01-01", periods=35_040, freq="15min", tz="UTC")
    year = schedule.iloc[np.arange(len(starts)) % len(schedule)].reset_index(drop=True)
    year["start"] = [start.isoformat() for start in starts]
    year.loc[20_001, "power_kw"] = 99_999
    report = plan_report(PlanSummary(**plan), year)
    power = figures_in(report)["columns"]["power_kw"]
    assert len(power) <= MOST_POINTS + 1
    assert max(power) == 99_999
    assert "the highest of 4 slots" in report


def test_ten_thousand_tenants_list_the_largest_thousand(plan, schedule):
    tenant = plan["offer"]["tenants"][FORMULA]
    plan["offer"]["tenants"] = {f"tenant-{n}": tenant | {"requests": float(n)} for n in range(10_000)}
    report = plan_report(PlanSummary(**plan), schedule)
    assert re.findall(r"tenant-(\d+)", report) == [str(n) for n in range(9999, 8999, -1)]
    assert "9,000 others" in report
    assert "Every tenant is listed in plan.json" in report


def test_writing_a_report_does_not_import_plotly(tmp_path):
    command = ["plan", "--config", write_config(tmp_path), "--at", AT, "--out", tmp_path]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "upmrd", *command],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "jinja2" in done.stderr
    assert "plotly" not in done.stderr
