"""Backtests and plans of a generated log in which long jobs hold most of the work."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.simulation.test_jobs import DEAR, JOBS, MACHINE_KW, job_log
from tests.support.api import command
from tests.support.engine import hour
from tests.support.site import battery, configured

DEADLINE_HOURS, CREDIT, REPEAT_SECONDS = 6, 2, 300
TENANTS = [
    {"name": "others", "column": "*"},
    {"name": "batch", "loss_per_hour": 0.3, "pause_loss": CREDIT},
    {"name": "physics", "loss_per_hour": 0.3},
]
PAUSING = configured(JOBS, tenants=TENANTS, workload={"repeat_minutes": REPEAT_SECONDS / 60})
CAP = "--cap", f"{hour(33).isoformat()},{hour(36).isoformat()},900"
END = 96 * 3600


def long_jobs():
    log = job_log(count=600)
    long = log.index % 8 == 0
    log.loc[long, "run_seconds"], log.loc[long, "limit_seconds"] = 80_000 + 100 * log.index[long], 172_800
    return log


def run(folder, config, name, *options):
    long_jobs().to_csv(folder / "log.csv", index=False)
    (folder / "config.toml").write_text(config)
    return json.loads(command(folder / "config.toml", name, "--at", "2024-05-06", "--json", *options).stdout)


def backtested(folder, config, *options):
    """The summary, and jobs.csv and pauses.csv with their times in seconds from the start."""
    summary = run(folder, config, "backtest", "--cycles", 2, "--out", folder / "out", *options)["summary"]
    jobs, pauses = (pd.read_csv(folder / f"out/{name}.csv") for name in ("jobs", "pauses"))
    for table in (jobs, pauses):
        for name in table.filter(regex="submitted|released|started|paused|resumed"):
            table[name] = (pd.to_datetime(table[name], utc=True) - hour(0)).dt.total_seconds().astype(int)
    return (
        summary,
        jobs.set_index("id").join(long_jobs().set_index("id")[["run_seconds", "machines"]]),
        pauses,
    )


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return backtested(tmp_path_factory.mktemp("pauses"), PAUSING)


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    return backtested(tmp_path_factory.mktemp("pauses"), configured(PAUSING, battery=battery(300, 100)), *CAP)


def busy(jobs, pauses, column):
    """Machines at work in each second of the cycles."""
    machines = np.zeros(END)
    for job in jobs.itertuples():
        start, own = getattr(job, column), pauses[pauses["id"] == job.Index]
        end = start + job.run_seconds + (own["resumed"] - own["paused"] + REPEAT_SECONDS).sum()
        machines[max(start, 0) : max(end, 0)] += job.machines
        for one in own.itertuples():
            machines[one.paused : one.resumed] -= job.machines
    return machines


@pytest.mark.parametrize("study", ["usual", "capped"])
def test_no_jobs_hold_and_pauses_together_pass_its_deadline(study, request):
    summary, jobs, pauses = request.getfixturevalue(study)
    lost = (pauses["resumed"] - pauses["paused"] + REPEAT_SECONDS).groupby(pauses["id"]).sum()
    held = jobs["released"] - jobs["submitted"]
    delay_hours = held.add(lost, fill_value=0) / 3600
    assert DEADLINE_HOURS - 0.5 < delay_hours.max() <= DEADLINE_HOURS
    assert study == "usual" or (held[lost.index] > 0).any(), "some job was both held and paused"
    assert set(jobs["tenant"][lost.index]) == {"batch"}
    assert (pauses["paused"].to_numpy() >= jobs["started"][pauses["id"]].to_numpy()).all()
    gaps = pauses["paused"] - pauses.groupby("id")["resumed"].shift()
    assert (gaps.min() > 0, summary["late_requests"], summary["jobs"]["pauses"]) == (True, 0, len(pauses))


def test_the_saving_and_the_credits_are_those_of_the_files(usual):
    summary, jobs, pauses = usual
    prices = np.tile(np.repeat([0.05] * 16 + [0.3] * 4 + [0.05] * 4, 3600), 4) * MACHINE_KW / 3600
    saved = (busy(jobs, pauses[:0], "baseline_started") - busy(jobs, pauses, "started")) @ prices
    assert summary["saving"] == pytest.approx(saved - jobs["reward"].sum(), rel=1e-3)
    credits = (
        (pauses["resumed"] - pauses["paused"]).groupby(pauses["id"]).sum() * jobs["machines"] / 3600 * CREDIT
    )
    only_paused = credits.dropna().index.intersection(jobs.index[jobs["released"] == jobs["submitted"]])
    assert len(only_paused) > 2
    assert jobs["reward"][only_paused].to_numpy() == pytest.approx(credits[only_paused].to_numpy(), abs=0.01)


def test_pausing_adds_to_the_saving_and_to_the_plans(usual, tmp_path):
    holding = configured(
        PAUSING, tenants=[{key: one[key] for key in one if key != "pause_loss"} for one in TENANTS]
    )
    summary, _, pauses = backtested(tmp_path, holding)
    assert (0 < summary["saving"] < usual[0]["saving"], len(pauses)) == (True, 0)
    without, with_pauses = (run(tmp_path, config, "plan") for config in (holding, PAUSING))
    assert (without["offer"]["pause_credit"], with_pauses["offer"]["pause_credit"]) == (None, CREDIT)
    assert 0 < without["saving"] < with_pauses["saving"]
    assert with_pauses["saving"] == pytest.approx(usual[0]["saving"] / 2, rel=0.5)


def test_under_a_flat_price_neither_the_plan_nor_the_backtest_sees_a_saving(tmp_path):
    config = configured(PAUSING, tariff=DEAR[:1])
    plan, (summary, jobs, pauses) = run(tmp_path, config, "plan"), backtested(tmp_path, config)
    assert (plan["saving"], summary["saving"]) == pytest.approx((0, 0), abs=1e-6)
    assert (jobs["reward"].sum(), len(pauses)) == (0, 0)
    assert any("only so that they can wait for a power cap" in note for note in plan["notes"])


def test_compare_gives_what_whole_jobs_can_do(tmp_path):
    same, plan = run(tmp_path, PAUSING, "compare")["cases"]["UPMR"], run(tmp_path, PAUSING, "plan")
    assert (same["offer"]["pause_credit"], same["totals"]) == (CREDIT, plan["totals"])
