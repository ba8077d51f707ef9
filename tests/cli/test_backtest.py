import json

import pandas as pd
import pytest
from distributed import LocalCluster

from tests.support.engine import BATTERY, CONFIG, TENANTS, evening_load, setup_for
from tests.support.programs import upmrd
from tests.support.site import configured

VARY = ("--vary", "pricing.policy=none,log", "--vary", "tenants.batch.loss_per_hour=0.1")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    setup_for(folder, evening_load(), BATTERY)
    return folder


def run(site, *arguments):
    return upmrd("backtest", "--at", "2024-05-06", *arguments, cwd=site)


@pytest.fixture(scope="module")
def swept(site):
    result = run(site, *VARY, "--json", "--out", "sweep")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_files_hold_every_cycle_and_no_state_is_left(site):
    result = run(site, "--cycles", 2, "--out", "out")
    assert result.returncode == 0, result.stderr
    assert "hindsight" in result.stdout.lower()
    document = json.loads((site / "out/backtest.json").read_text())
    schedule, served = (pd.read_csv(site / "out" / name) for name in ("schedule.csv", "served.csv"))
    assert list(served.columns) == ["start", *TENANTS]
    assert served["start"].tolist() == schedule["start"].tolist()
    assert served[TENANTS].sum(axis=1).tolist() == pytest.approx(schedule["served_requests"].tolist())
    assert schedule["grid_kwh"][48:].max() == pytest.approx(document["cycles"][1]["totals"]["peak_kw"])
    assert "<html" in (site / "out/report.html").read_text()
    assert not (site / "state").exists()


def test_paying_when_held_also_writes_what_was_held(tmp_path):
    setup_for(tmp_path, evening_load(), config=configured(CONFIG, pricing={"policy": "pay_when_held"}))
    result = run(tmp_path, "--json", "--out", "out")
    (cycle,), held = json.loads(result.stdout)["cycles"], pd.read_csv(tmp_path / "out/held.csv")
    assert list(held.columns) == ["start", *TENANTS]
    rewards = [
        held[name].sum() * one["reward_per_unit"] / 10_000 for name, one in cycle["offer"]["tenants"].items()
    ]
    assert 0 < cycle["totals"]["reward"] == pytest.approx(sum(rewards), abs=0.01)


def test_a_sweep_runs_each_combination(site, swept):
    none, log = swept["runs"]
    assert log["settings"] == {"pricing.policy": "log", "tenants.batch.loss_per_hour": "0.1"}
    assert none["cycles"][0]["totals"]["reward"] == 0
    assert log["summary"] == json.loads(run(site, "--json").stdout)["summary"]
    assert (site / "sweep/report.html").exists()


def test_a_sweep_on_dask_gives_the_same_figures(site, swept):
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster:
        result = run(site, *VARY, "--json", "--dask", cluster.scheduler_address)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["runs"] == swept["runs"]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("battery.capacity=1,2", "did you mean 'capacity_kwh'"),
        ("site.pue=1.1,0.5", "--vary site.pue=0.5"),
        ("site.pue", "give each key once"),
        ('tariff.1={source="rates",demand_per_kw=1},{source="sceq"}', "did you mean 'sceg'"),
    ],
)
def test_a_bad_variation_is_refused_before_any_run(site, vary, message):
    result = run(site, "--vary", vary)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
