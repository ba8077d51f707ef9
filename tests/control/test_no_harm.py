"""On load that cannot be foreseen, control must not do worse than the baseline."""

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import CONFIG, HISTORY_HOURS, TENANTS, backtested, evening_load, hour
from tests.support.site import configured, tenants

FULL = 60_000


def declaring(hours):
    """So that work may wait whatever the card would have been."""
    listed = tenants({"web": None, "batch": 0.0, "reports": 0.0})
    return configured(CONFIG, tenants=listed, pricing={"max_deadline_hours": hours}, cycle={"days": 4})


def full_cluster(seed):
    """Long jobs of any tenant fill a limit that the configuration does not know of, with lulls between."""
    random, index = np.random.default_rng(seed), evening_load().index
    lengths = random.geometric(1 / 6, len(index))
    jobs = (
        random.dirichlet([0.4] * 3, len(index)) * FULL * random.choice([1, 1, 0.95, 0.5, 0], (len(index), 1))
    )
    return pd.DataFrame(np.repeat(jobs, lengths, axis=0)[: len(index)].round(), index, TENANTS)


@pytest.mark.parametrize("policy", ["menu", "pay_when_held"])
@pytest.mark.parametrize(("seed", "hours"), [(0, 1), (1, 1), (2, 3), (3, 6), (5, 2), (15, 6)])
def test_a_cluster_that_is_often_full_gets_no_higher_bill(tmp_path, policy, seed, hours):
    result, _, _ = backtested(
        tmp_path, full_cluster(seed), 1, config=declaring(hours), pricing__policy=policy
    )
    (cycle,) = result["cycles"]
    assert cycle["offer"]["tenants"]["batch"]["deadline_hours"] == hours
    assert cycle["totals"]["bill"] <= 1.02 * cycle["baseline"]["bill"]
    assert cycle["late_requests"] == 0


@pytest.mark.parametrize("fleet", [7_000, 100_000])
def test_a_load_that_steps_up_and_stays_is_not_held_until_it_sets_a_higher_peak(tmp_path, fleet):
    load = evening_load()
    load[HISTORY_HOURS - 2 :] = 44_000.0
    result, rows, _ = backtested(tmp_path, load, 1, config=declaring(2), site__machines=fleet)
    assert rows["power_kw"].max() <= 1.005 * rows["baseline_power_kw"].max()
    assert result["summary"]["late_requests"] == 0


def test_no_peak_is_set_by_machines_kept_on_after_weeks_near_zero(tmp_path):
    load, random = evening_load(), np.random.default_rng(0)
    load[: HISTORY_HOURS - 100] = random.lognormal(0, 2.5, (HISTORY_HOURS - 100, 3)).clip(0, 4000).round()
    _, rows, _ = backtested(tmp_path, load, 1, config=declaring(3), site__start_cost=0.1)
    assert rows["power_kw"].max() <= rows["baseline_power_kw"].max()


def test_negative_prices_wake_idle_machines_only_as_far_as_doing_nothings_peak(tmp_path):
    load = evening_load()
    prices = pd.Series(np.where(load.index == hour(28), -1.0, 0.0), load.index, name="price")
    prices.to_csv(tmp_path / "prices.csv")
    tariff = [
        {"source": "sceg", "demand_per_kw": 0.1},
        {"source": "prices", "path": "prices.csv", "unit": "per_kwh"},
    ]
    _, rows, _ = backtested(
        tmp_path, load, 1, config=configured(CONFIG, tariff=tariff), pricing__policy="none"
    )
    busy = rows["served_requests"] / 20
    assert rows["machines"][28] > 1.5 * busy[28]
    assert rows["power_kw"][28] <= 1.02 * 0.24 * busy.max()


def test_caution_does_not_mistake_a_usual_evening_for_work_that_turns_urgent(tmp_path):
    load = evening_load()
    offices = 900 * (0.6 + np.exp(-(((load.index.hour.to_numpy() - 14) / 3) ** 2)))
    pd.Series(offices, load.index, name="kw").to_csv(tmp_path / "offices.csv")
    measured = '[measured.other_load]\nsource = "traces"\npath = "offices.csv"\nunit = "kw"\n'
    _, rows, _ = backtested(tmp_path, load, 1, measured, config=declaring(4))
    # At 14:00 the offices take 1,440 kW and the work that cannot wait 240, so no peak can be lower.
    assert rows["power_kw"].max() < 1.06 * (1440 + 240)
