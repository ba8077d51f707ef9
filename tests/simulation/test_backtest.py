import numpy as np
import pandas as pd
import pytest

from tests.support.engine import BATTERY, HISTORY_HOURS, TENANTS, backtested, evening_load, hour
from upmrd.model.errors import InputError

PRICES = '[[tariff]]\nsource = "prices"\npath = "prices.csv"\nunit = "per_kwh"\ntimezone = "UTC"\n'


def market_prices(load):
    noise = np.random.default_rng(5).normal(0, 0.03, len(load))
    return pd.DataFrame({"price": 0.1 + 0.1 * np.sin(load.index.hour / 24 * 2 * np.pi) + noise}, load.index)


def test_an_evening_peak_is_cut_and_the_books_follow_from_the_rows(tmp_path):
    load = evening_load()
    document, rows, served = backtested(tmp_path, load)
    assert document["summary"]["saving"] > 0.7 * document["summary"]["hindsight_saving"] > 0
    change = np.diff(rows["machines"], prepend=3000)
    started, stopped = np.maximum(change, 0), np.maximum(-change, 0)
    grid_kwh = 1.2 * (
        0.1 * rows["machines"] + 0.1 * served.sum(axis=1) / 20 + 0.02 * started + 0.01 * stopped
    )
    assert rows["grid_kwh"].tolist() == pytest.approx(grid_kwh.tolist())
    for number, books in enumerate(document["cycles"]):
        span = slice(48 * number, 48 * number + 48)
        units = load[HISTORY_HOURS:][span].sum() / 10_000
        reward = sum(books["offer"]["tenants"][name]["reward_per_unit"] * units[name] for name in TENANTS)
        totals, baseline = books["totals"], books["baseline"]
        assert totals["bill"] == pytest.approx(0.05207 * grid_kwh[span].sum() + 15.59 * grid_kwh[span].max())
        baseline_kw = rows["baseline_power_kw"][span]
        assert baseline["bill"] == pytest.approx(0.05207 * baseline_kw.sum() + 15.59 * baseline_kw.max())
        assert totals["wear"] == pytest.approx(0.003 * started[span].sum() + 0.002 * stopped[span].sum())
        assert totals["reward"] == pytest.approx(reward, abs=0.02)
        assert books["saving"] == pytest.approx(totals["profit"] - baseline["profit"])
        assert books["estimated"]


def test_changing_the_load_from_some_hour_on_changes_nothing_before_it(tmp_path):
    load = evening_load()
    changed = load.copy()
    changed.loc[hour(60) :] *= 1.7
    before, rows, served = backtested(tmp_path / "a", load, extra=BATTERY)
    after, other_rows, other_served = backtested(tmp_path / "b", changed, extra=BATTERY)
    # The baseline keeps machines on through short lulls, so its last slot depends on the next one's load.
    rows.loc[59, "baseline_power_kw"] = other_rows.loc[59, "baseline_power_kw"]
    pd.testing.assert_frame_equal(rows[:60], other_rows[:60], check_exact=True)
    assert (served[:60] == other_served[:60]).all()
    assert rows["ceiling_requests"][60] == other_rows["ceiling_requests"][60]
    assert rows["ceiling_requests"][61] != other_rows["ceiling_requests"][61]
    assert before["cycles"][1]["offer"]["reward_factor"] == after["cycles"][1]["offer"]["reward_factor"]


def test_day_ahead_prices_count_only_from_their_publication(tmp_path):
    load, results = evening_load(), []
    for name, factor in (("a", 1), ("b", 40)):
        prices = market_prices(load)
        prices.loc[hour(48) :] *= factor
        (tmp_path / name).mkdir()
        prices.to_csv(tmp_path / name / "prices.csv")
        results.append(backtested(tmp_path / name, load, extra=PRICES + BATTERY, pricing__notice_days=1))
    (document, rows, _), (other, other_rows, _) = results
    published = 24 + 16
    pd.testing.assert_frame_equal(rows[:published], other_rows[:published], check_exact=True)
    assert not rows[published:48].equals(other_rows[published:48])
    assert document["cycles"][1]["offer"]["items"] == other["cycles"][1]["offer"]["items"]
    assert document["cycles"][1]["forecast_error"]["price"] > 0


@pytest.mark.parametrize("seed", range(6))
def test_work_is_conserved_never_early_and_never_late(tmp_path, seed):
    load = evening_load(seed, spikes=0.03)
    minutes, boundary = (60, 60, 30)[seed % 3], ("carry", "close", "free")[seed // 2]
    settings = {"cycle__days": 1, "cycle__slot_minutes": minutes, "cycle__boundary": boundary}
    settings["pricing__policy"] = ("log", "menu")[seed % 2]
    document, rows, served = backtested(tmp_path, load, 3, BATTERY * (seed % 2), **settings)
    per_hour = 60 // minutes
    arrivals = np.repeat(load[HISTORY_HOURS:][:72].to_numpy() / per_hour, per_hour, axis=0)
    due = np.zeros((len(arrivals) + 7 * per_hour, 3))
    for slot, requests in enumerate(arrivals):
        offered = document["cycles"][slot // (24 * per_hour)]["offer"]["tenants"]
        for column, name in enumerate(TENANTS):
            due[slot + int(offered[name]["deadline_hours"] * per_hour + 1e-9), column] += requests[column]
    done = served.cumsum(axis=0)
    assert (done <= arrivals.cumsum(axis=0) + 1e-3).all()
    assert (done >= due.cumsum(axis=0)[: len(done)] - 1e-3).all()
    assert (arrivals.cumsum(axis=0) - done).sum(axis=1) == pytest.approx(rows["backlog_requests"], abs=1e-2)
    assert rows["backlog_requests"].max() > 10_000
    assert document["summary"]["late_requests"] == 0
    assert (rows["mode"] == "optimised").all()
    if boundary == "close":
        assert rows["backlog_requests"][24 * per_hour - 1 :: 24 * per_hour].max() == 0


def test_a_fleet_too_small_for_the_peak_is_enough_with_deadlines(tmp_path):
    load = evening_load()
    assert load.sum(axis=1).max() / 20 > 5900
    document, rows, _ = backtested(tmp_path, load, site__machines=5200)
    assert document["summary"]["late_requests"] == 0
    assert rows["machines"].max() <= 5200


@pytest.mark.parametrize("limit", [{"site__machines": 3200}, {"site__grid_limit_kw": 770}])
def test_load_beyond_the_site_is_reported_late_and_the_site_runs_flat_out(tmp_path, limit):
    document, rows, served = backtested(tmp_path, evening_load(), **limit)
    assert document["summary"]["late_requests"] == pytest.approx(rows["late_requests"].sum())
    assert document["summary"]["late_requests"] > 0
    assert (rows["served_requests"][rows["late_requests"] > 0] > 0.99 * 3200 * 20).all()
    assert rows["power_kw"].max() <= limit.get("site__grid_limit_kw", 800)
    assert served.sum() + rows["backlog_requests"].iloc[-1] == pytest.approx(rows["arrived_requests"].sum())


def test_the_battery_keeps_its_limits_and_cuts_the_peak(tmp_path):
    document, rows, _ = backtested(tmp_path, evening_load(), extra=BATTERY, pricing__policy="none")
    stored = np.where(rows["battery_kwh"] > 0, 0.9, 1 / 0.9) * rows["battery_kwh"]
    assert stored.cumsum().tolist() == pytest.approx(rows["battery_level_kwh"].tolist(), abs=1e-6)
    assert rows["battery_level_kwh"].between(0, 600).all()
    assert rows["battery_kwh"].abs().max() <= 300
    assert all(one["totals"]["peak_kw"] < 0.92 * one["baseline"]["peak_kw"] for one in document["cycles"])


def test_a_cycle_that_loses_money_is_shown(tmp_path):
    load = evening_load()
    load.loc[hour(0) :] = 20_000
    document, _, _ = backtested(tmp_path, load, 1)
    assert document["cycles"][0]["saving"] < 0
    assert document["summary"]["losing_cycles"] == 1


def test_data_that_ends_early_is_refused_before_any_replay(tmp_path):
    with pytest.raises(InputError, match=r"load\.csv.*does not cover.*2024-05-09T00:00"):
        backtested(tmp_path, evening_load(days=3))
