"""The battery and the jobs share one limit. Each seed has a flexible job come while power is cheap."""

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import backtested, hour, running, terms_at
from tests.support.job_site import MACHINE_KW, SITE, at, job_site, steady_jobs
from tests.support.site import battery, configured
from upmrd.engine.fallback import fallback_now, publish_orders
from upmrd.store.entries import PowerCap
from upmrd.work.jobs.dispatcher import Dispatcher

# `batch` grants eight hours whatever the card.
FLEXIBLE = {
    "tenants": [{"name": "web"}, {"name": "batch", "loss_per_hour": 0.0}],
    "pricing": {"policy": "log"},
}
TARIFF = [
    {"source": "rates", "demand_per_kw": 15},
    {"source": "rates", "energy_per_kwh": 0.1},
    {"source": "rates", "energy_per_kwh": 0.4, "hours": [18, 22]},
]
SEEDS = pytest.mark.parametrize("seed", range(6))


def site_and_log(folder, seed, **tables):
    """Three machines are always busy. Five more are wanted each afternoon, but on the first day at night."""
    random = np.random.default_rng(seed)
    rows = [(f"web{day}", "web", hour(24 * day), 86_400, 86_400, 3) for day in range(-21, 3)]
    for day in range(-21, 2):
        seconds = int(random.integers(2, 4)) * 3600
        came = hour(24 * day + 12 * bool(day) + round(random.uniform(0, 3), 2))
        rows.append((f"batch{day}", "batch", came, seconds, seconds, 5))
    columns = ["id", "tenant", "submitted", "run_seconds", "limit_seconds", "machines"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "log.csv", index=False)
    store = battery(int(random.integers(200, 400)), int(random.integers(55, 90)))
    return configured(
        SITE, workload={"source": "jobs", "path": "log.csv"}, **FLEXIBLE, battery=store, **tables
    )


@SEEDS
def test_together_they_keep_a_cap(tmp_path, seed):
    cap = f"{hour(0).isoformat()},{hour(18).isoformat()},100"
    result, rows, _ = backtested(tmp_path, None, 1, caps=[cap], config=site_and_log(tmp_path, seed))
    assert rows["power_kw"][:18].max() <= 100 + 1e-6
    assert rows["served_requests"][:18].sum() > 3 * 18 + 5
    assert rows["battery_level_kwh"].max() > 150
    assert result["summary"]["late_requests"] == 0


@SEEDS
def test_together_they_set_no_peak_above_the_baselines(tmp_path, seed):
    result, rows, _ = backtested(tmp_path, None, 1, config=site_and_log(tmp_path, seed, tariff=TARIFF))
    (cycle,) = result["cycles"]
    assert rows["power_kw"].max() <= 8 * MACHINE_KW + 1e-6
    assert rows["battery_kwh"].max() > 0
    assert cycle["totals"]["bill"] - 0.1 * cycle["battery_level_kwh"] < cycle["baseline"]["bill"]


@pytest.mark.parametrize("limit", ["cap", "peak"])
def test_a_job_that_comes_while_the_battery_charges_waits_for_it_to_make_way(tmp_path, limit):
    """30 kW are running, the battery charges at 55, and the job would take 50. The limit is 100."""
    jobs = [*steady_jobs(("web",), range(-14, 2)), ("late", "batch", 5, at(1.5), 3600, True)]
    tables = {"battery": battery(55, 55), "control": {"peak_so_far_kw": 100}}
    tables["tariff"] = TARIFF if limit == "peak" else TARIFF[1:]
    with running(tmp_path, config=job_site(tmp_path, jobs, **FLEXIBLE, **tables)) as engine:
        if limit == "cap":
            engine.store.events.add(PowerCap(int(at(1)), int(at(9)), 100), at(0))
        assert engine.advance(hour(1)) == {}
        assert engine.store.slots.decision_at(at(1)).battery_kwh == pytest.approx(55)
        dispatcher = Dispatcher(engine.store, engine.feeds.settings.control, at(1))
        for count in (1.495, 1.5):
            dispatcher.round(engine.feeds.sources, hour(count))
        (hold,) = engine.store.pool().holds.since(0)
    assert hold.until == at(2)


@pytest.mark.parametrize("cap_hours", [2, 12])
def test_a_fallback_holds_a_job_only_to_keep_a_cap_and_only_within_its_deadline(tmp_path, cap_hours):
    jobs = [*steady_jobs(("web",), range(-14, 2))]
    jobs += [("wide", "batch", 8, at(1.5), 3600, True), ("narrow", "batch", 1, at(1.5), 3600, True)]
    with running(tmp_path, config=job_site(tmp_path, jobs, **FLEXIBLE)) as engine:
        assert engine.advance(hour(0)) == {}
        assert fallback_now(engine.agreements, "a test", hour(1)).guides == {"default": None}
        deadline = terms_at(engine, 1).deadline_hours[1]
        engine.store.events.add(PowerCap(int(at(1)), int(at(1 + cap_hours)), 100), at(0.5))
        publish_orders(engine.store, [], fallback_now(engine.agreements, "a test", hour(1)), hour(1))
        dispatcher = Dispatcher(engine.store, engine.feeds.settings.control, at(1))
        for count in (1.495, 1.5):
            dispatcher.round(engine.feeds.sources, hour(count))
        (hold,) = engine.store.pool().holds.since(0)
    assert (hold.job_id, deadline) == ("wide", 8)
    assert hold.until == min(at(1 + cap_hours), at(1.5 + deadline) - 60)
