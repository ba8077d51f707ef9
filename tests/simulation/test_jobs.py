"""Backtests of a generated job log."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.support.api import command
from tests.support.engine import CONFIG, hour
from tests.support.site import FORMULA, FREE_SWITCHING, configured
from upmrd.model.errors import InputError

FLEET, MACHINE_KW = 40, 100
DEAR = [
    {"source": "rates", "energy_per_kwh": 0.05},
    {"source": "rates", "energy_per_kwh": 0.25, "hours": [16, 20]},
]
JOBS = configured(
    CONFIG,
    pricing={"policy": "pay_when_held", "requests_per_unit": 1, "max_deadline_hours": 6},
    site={"machines": FLEET, "requests_per_machine_hour": 1, "pue": 1, "idle_kw": 0, "peak_kw": MACHINE_KW}
    | FREE_SWITCHING,
    workload={"source": "jobs", "path": "log.csv"},
    tenants=[
        {"name": "Everyone else", "column": "*"},
        {"name": FORMULA, "column": "batch", "loss_per_hour": 0.3},
    ],
    tariff=DEAR,
)


def job_log(seed=0, count=2000):
    """Two weeks before the first cycle and six days after, keeping about a third of the fleet busy."""
    random = np.random.default_rng(seed)
    limits = random.choice([1800, 7200, 14_400], count)
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "tenant": random.choice(["web", "physics", "batch", "batch"], count),
            "submitted": hour(-14 * 24)
            + pd.to_timedelta(np.sort(random.integers(0, 20 * 86_400, count)), "s"),
            "run_seconds": (limits * random.uniform(0.2, 1, count)).astype(int),
            "limit_seconds": limits,
            "machines": random.choice([1, 2, 4], count),
        }
    )


def backtested(folder, log, config=JOBS, cycles=2):
    log.to_csv(folder / "log.csv", index=False)
    (folder / "config.toml").write_text(config)
    arguments = "backtest", "--at", "2024-05-06", "--cycles", cycles, "--json", "--out", folder / "out"
    result = json.loads(command(folder / "config.toml", *arguments).stdout)
    times = ["submitted", "released", "started", "baseline_started"]
    jobs = pd.read_csv(folder / "out/jobs.csv", parse_dates=times, index_col="id")
    return result, jobs.join(log.set_index("id")[["run_seconds", "machines"]])


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return backtested(tmp_path_factory.mktemp("jobs"), job_log())


def test_it_also_gives_the_saving_that_a_daemon_would_book(usual):
    """The fleet is never full, so moving each job back by its hold is the exact baseline, or nearly."""
    result, jobs = usual
    jobs = jobs.assign(moved_back=jobs["started"] - (jobs["released"] - jobs["submitted"]))
    saving = energy_cost(jobs, "moved_back") - energy_cost(jobs, "started") - jobs["reward"].sum()
    assert result["summary"]["estimated_saving"] == pytest.approx(saving, rel=0.02)
    assert saving > 0


def energy_cost(jobs, column):
    """Second by second, over the two cycles."""
    prices = np.tile(np.repeat([0.05] * 16 + [0.3] * 4 + [0.05] * 4, 3600), 4)
    starts = (jobs[column] - hour(0)).dt.total_seconds().astype(int)
    runs = zip(starts.clip(0), (starts + jobs["run_seconds"]).clip(0), jobs["machines"], strict=True)
    return sum(prices[start:end].sum() * size for start, end, size in runs) * MACHINE_KW / 3600


def test_the_saving_and_the_waits_are_those_of_the_jobs_in_the_file(usual):
    result, jobs = usual
    summary, held = result["summary"], jobs["released"] > jobs["submitted"]
    assert (jobs["submitted"] < hour(0)).any(), "jobs that began earlier are listed too"
    saved = energy_cost(jobs, "baseline_started") - energy_cost(jobs, "started")
    assert summary["saving"] == pytest.approx(saved - jobs["reward"].sum(), abs=0.01)  # Rewards are in cents.
    assert summary["share_of_bill"] > 0.05
    (rate,) = {books["offer"]["tenants"][FORMULA]["reward_per_unit"] for books in result["cycles"]}
    assert jobs["reward"].to_numpy() == pytest.approx(
        held * rate * jobs["machines"] * jobs["run_seconds"] / 3600
    )
    jobs = jobs[jobs["submitted"] >= hour(0)]
    takes_part, added = (
        jobs["tenant"] == f"'{FORMULA}",
        (jobs["started"] - jobs["baseline_started"]).dt.total_seconds(),
    )
    waits = summary["jobs"]
    assert (waits["held_jobs"], waits["jobs_taking_part"]) == (held.sum(), takes_part.sum())
    assert waits["added_wait_minutes_taking_part"] == pytest.approx(added[takes_part].mean() / 60)
    assert waits["added_wait_minutes_others"] == pytest.approx(added[~takes_part].mean() / 60)


def test_only_those_who_take_part_are_held_and_never_past_the_deadline(usual):
    result, jobs = usual
    deadline = max(books["offer"]["tenants"][FORMULA]["deadline_hours"] for books in result["cycles"])
    holds = (jobs["released"] - jobs["submitted"]).dt.total_seconds() / 3600
    assert 1 < holds.max() <= deadline
    assert not holds[jobs["tenant"] == "Everyone else"].any()
    assert (jobs["started"] >= jobs["released"]).all()
    assert result["summary"]["late_requests"] == 0


def test_no_decision_depends_on_the_length_of_a_job_that_has_not_ended(usual, tmp_path):
    jobs, log, moment = usual[1], job_log(), hour(24 + 19)
    unended = jobs.index[jobs["started"] + pd.to_timedelta(jobs["run_seconds"], "s") > moment]
    # Those that had yet to start are cut short. The others must still outlast the moment.
    log.loc[unended, "run_seconds"] += np.where(
        jobs["started"][unended] > moment, 60 - log["run_seconds"][unended], 999
    )
    other = backtested(tmp_path, log)[1]
    before = jobs["released"] <= moment
    assert (jobs["submitted"][~before] < moment).any()
    assert other["released"][before].equals(jobs["released"][before])
    assert (other["released"][~before] > moment).all()
    assert other["reward"].sum() < 0.7 * jobs["reward"].sum()


def test_with_no_offer_both_replays_are_the_same(tmp_path):
    result, jobs = backtested(tmp_path, job_log(), configured(JOBS, pricing={"policy": "none"}), cycles=1)
    assert jobs["started"].equals(jobs["baseline_started"].rename("started"))
    assert result["summary"]["saving"] == pytest.approx(0, abs=1e-6)


def test_a_log_can_be_planned_on_and_accounts_without_a_tenant_are_named(tmp_path):
    job_log().to_csv(tmp_path / "log.csv", index=False)
    (config := tmp_path / "config.toml").write_text(
        configured(JOBS, tenants=[{"name": "batch", "loss_per_hour": 0.3}])
    )
    plan = json.loads(command(config, "plan", "--at", "2024-05-06", "--json").stdout)
    assert any("trials of whole past jobs" in note for note in plan["notes"])
    assert "no tenant has the accounts" in plan["warnings"][0]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"site": {"machines": 3}}, "takes 4 machines, and site.machines is 3"),
        ({"workload": {"forecast": "given"}}, "never shows jobs ahead of time"),
        ({"tenants": [{"name": "batch", "scale": 2}]}, "each is one account"),
        ({"cycle": {"days": 30}}, "does not cover the cycle"),
    ],
)
def test_what_cannot_be_replayed_is_refused(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        backtested(tmp_path, job_log(), configured(JOBS, **tables))
