"""The expected saving and its range, and the figures that go with it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import CONFIG, START, backtested, evening_load, hour, setup_for
from tests.support.site import FREE_SWITCHING, configured, tenants
from upmrd.model.expected import ExpectedSaving, spread_of
from upmrd.model.site import Opening
from upmrd.offers.planner import plan_cycle
from upmrd.records.backtest import Backtest
from upmrd.report.cycles import backtest_sentences
from upmrd.sources.feeds import Feeds


def forecast_problem(folder, load, config):
    feeds = Feeds(setup_for(folder, load, config=config))
    return feeds.standalone(feeds.calendar.cycle_at(START), START, from_start=True)[0], feeds.budget()


@pytest.mark.parametrize("spread", [0.1, 0.6])
def test_a_years_errors_give_a_range_that_holds_the_next_saving_eight_times_in_ten(spread):
    first, gains = (
        ExpectedSaving.of(1000, spread, 300, 4),
        np.random.default_rng(0).lognormal(0, spread, (999, 13)),
    )
    savings = 1000 * gains - 300
    held = [first.after(list(map(first.error, one[:12]))).holds(one[12]) for one in savings]
    assert np.mean(held) == pytest.approx(0.8, abs=0.04)
    assert spread_of(gains.ravel()) == pytest.approx(spread, rel=0.05)


@pytest.mark.parametrize("factor", [0.5, 1.5])
def test_plans_that_are_always_off_learn_from_their_errors(factor):
    random, first, errors, held = np.random.default_rng(1), ExpectedSaving.of(1000, 0.05, 200, 4), [], []
    for _ in range(12):
        expected, saving = first.after(errors), 1000 * factor * random.lognormal(0, 0.1) - 200
        held.append(expected.holds(saving))
        errors.append(expected.error(saving))
    assert (held[0], sum(held[2:]) >= 9, expected.past_cycles) == (False, True, 11)
    assert expected.mean + 200 == pytest.approx(1000 * min(factor, 1), rel=0.15)


def test_each_plan_learns_from_the_books_of_the_cycles_before(tmp_path):
    load = evening_load()
    # Each evening has less that can wait than the weeks before it had.
    load.loc[hour(0) :, ["batch", "reports"]] *= np.linspace(0.7, 0.2, 24 * 8)[:, None]
    *earlier, last = backtested(tmp_path, load, 4)[0]["cycles"]
    assert [one["expected_saving"]["past_cycles"] for one in (*earlier, last)] == [0, 1, 2, 3]
    ratios = [
        (one["saving"] + (plan := one["expected_saving"])["committed"]) / plan["first_gain"]
        for one in earlier
    ]
    plan = last["expected_saving"]
    assert max(ratios) < 0.95
    assert plan["mean"] + plan["committed"] == pytest.approx(plan["first_gain"] * max(ratios))


def test_spikes_in_other_load_are_not_counted_on_as_if_foreseen(tmp_path):
    load = evening_load()
    spikes = 250.0 * (np.random.default_rng(5).random(len(load)) < 0.04)
    pd.DataFrame({"kw": 100 + spikes}, load.index).to_csv(tmp_path / "other.csv")
    other = {"other_load": {"source": "traces", "path": "other.csv", "unit": "kw"}}
    config = configured(CONFIG, cycle={"days": 7}, pricing={"policy": "menu"}, measured=other)
    (cycle,) = backtested(tmp_path, load, 1, config=config)[0]["cycles"]
    assert cycle["saving"] < 0.85 * cycle["hindsight_saving"]
    assert ExpectedSaving(**cycle["expected_saving"]).holds(cycle["saving"])


def test_a_backlog_that_a_cycle_opens_with_is_no_part_of_its_baseline(tmp_path):
    config = configured(CONFIG, site={"machines": 7500} | FREE_SWITCHING, pricing={"policy": "menu"})
    problem, budget = forecast_problem(tmp_path, evening_load(), config)
    # With the 3,000 machines that arrive, this fits only if the new work waits.
    behind = problem.with_pools(lambda pool: replace(pool, opening=Opening(0, (20 * 5000.0,))))
    fresh, plan = plan_cycle(problem, budget), plan_cycle(behind, budget)
    power_kw = problem.pools[0].arrivals / 20 * 0.24
    assert plan.baseline.totals.peak_kw == pytest.approx(power_kw.max(), rel=1e-3)
    assert plan.saving < fresh.saving
    assert plan.expected.is_open


def test_a_plan_with_no_expected_saving_says_why(tmp_path):
    problem, budget = forecast_problem(tmp_path, evening_load(), configured(CONFIG, site={"machines": 5000}))
    plan = plan_cycle(problem, budget)
    assert (plan.saving, plan.expected) == (None, None)
    assert any("would not fit the site unless work waited" in note for note in plan.notes)


def test_hindsight_is_no_less_than_a_declared_deadline_really_saved(tmp_path):
    listed = tenants({"web": None, "batch": 0.1, "reports": None})
    listed[1]["deadline_hours"] = 1
    pricing = {"policy": "pay_when_held", "undeclared": "never_deferred"}
    config = configured(CONFIG, tenants=listed, pricing=pricing)
    (cycle,) = backtested(tmp_path, evening_load(), 1, config=config)[0]["cycles"]
    assert cycle["hindsight_saving"] >= cycle["saving"] > 100


def test_a_backtest_says_what_share_of_their_bills_tenants_received(tmp_path):
    load = evening_load()
    result = backtested(tmp_path, load, 1)[0]
    usage = load.loc[hour(0) : hour(47), ["batch", "reports"]].sum().sum() * 30 / 10_000
    share = result["cycles"][0]["totals"]["reward"] / usage
    assert result["summary"]["reward_share_of_usage"] == pytest.approx(share)
    assert f"{share:.2%} of what those that took part paid" in " ".join(
        backtest_sentences(Backtest(**result))
    )
