"""The reference cases, whose optima were found independently."""

import json
from dataclasses import replace
from datetime import UTC, date, datetime

import pytest

from tests.offers.problems import planned, with_pool
from upmrd.config.file import read_config_file
from upmrd.plugin_host.configure import configure
from upmrd.sources.feeds import Feeds

CASES = [
    "ameren-july",
    "hourly-prices",
    "hourly-prices-battery",
    "menu-hourly-prices",
    "menu-peak",
    "negative-prices",
    "peak",
    "peak-battery",
    "small-fleet",
    "thirteen-tenants",
    "thousand-tenants",
    "windows-clock-change",
]


def case_problem(shared, name, **environment):
    expected = json.loads((shared / "cases" / name / "expected.json").read_text())
    feeds = Feeds(configure(read_config_file(shared / "cases" / name / "config.toml", environment)))
    cycle = feeds.calendar.cycle_on(date.fromisoformat(expected["at"]))
    return feeds.standalone(cycle, datetime.now(UTC), from_start=True)[0], expected


def test_a_tight_fleet_with_many_cheap_tenants_still_takes_ten_solves_at_most(shared):
    problem, _ = case_problem(shared, "thousand-tenants", UPMRD_CYCLE__SLOT_MINUTES="60")
    fleet = int(0.9 * problem.pools[0].arrivals.max() / problem.pools[0].requests_per_machine)
    roster = replace(problem.pools[0].roster, loss_per_hour=(problem.loss_per_hour * 0.3).round(4))
    plan = planned(
        with_pool(problem, roster=roster, fleet=problem.pools[0].fleet.model_copy(update={"machines": fleet}))
    )
    assert plan.baseline is None
    assert plan.proof.solves <= 10


@pytest.mark.parametrize("name", CASES)
def test_a_reference_case_reaches_its_optimum_in_ten_solves(shared, name):
    problem, expected = case_problem(shared, name)
    plan = planned(problem, advise=False)
    assert plan.chosen.totals.cost == pytest.approx(expected["totals"]["cost"], rel=1e-5)
    if expected["baseline"]:
        assert plan.baseline.totals.cost == pytest.approx(expected["baseline"]["cost"], rel=1e-5)
    else:
        assert plan.baseline is None
    assert plan.proof.solves <= 10
    assert plan.proof.gap < 1e-5
