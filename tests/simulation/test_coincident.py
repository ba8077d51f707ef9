"""Backtests under a coincident charge."""

import json

import pandas as pd
import pytest

from tests.support.api import command
from tests.support.engine import BATTERY, CONFIG, backtested, evening_load, hour
from tests.support.grid import alerts_only, coincident, may_grid
from tests.support.site import configured
from upmrd.model.errors import InputError

ENERGY = {"source": "rates", "energy_per_kwh": 0.05}
PEAK = hour(17)


def config_with(*parts, policy="pay_when_held"):
    return configured(CONFIG, pricing={"policy": policy, "max_deadline_hours": 12}, tariff=[ENERGY, *parts])


@pytest.mark.parametrize(("policy", "minutes"), [("pay_when_held", 60), ("menu", 30)])
def test_work_is_held_in_the_true_peak_and_the_total_is_billed_on_it(tmp_path, policy, minutes):
    may_grid(tmp_path, PEAK)
    config = config_with(coincident(), policy=policy)
    result, rows, _ = backtested(tmp_path, evening_load(), 2, config=config, cycle__slot_minutes=minutes)
    in_peak = rows[pd.to_datetime(rows["start"]).dt.floor("h") == PEAK]
    first, second = result["cycles"]
    assert in_peak["served_requests"].sum() < 0.4 * in_peak["arrived_requests"].sum()
    energy = 0.05 * rows["grid_kwh"][: len(rows) // 2].sum()
    assert first["totals"]["bill"] == pytest.approx(energy + 20 * in_peak["power_kw"].mean())
    assert (second["totals"]["coincident_charge"], first["coincident"][0]["provisional"]) == (0, False)
    summary = result["summary"]
    saved = 20 * (in_peak["baseline_power_kw"] - in_peak["power_kw"]).mean()
    assert summary["coincident_saving"] == pytest.approx(saved)
    assert 0.9 * saved < summary["saving"] <= summary["hindsight_saving"]
    assert (summary["peaks_caught"], summary["grid_peaks"], summary["late_requests"]) == (1, 1, 0)
    assert 1 <= summary["hours_held"] <= 16


def test_a_battery_is_emptied_into_the_peak_and_nothing_else_counts_as_caught(tmp_path):
    may_grid(tmp_path, PEAK)
    config = config_with(coincident(), policy="none")
    (peak,) = backtested(tmp_path, evening_load(), 1, BATTERY, config=config)[0]["cycles"][0]["grid_peaks"]
    assert peak["baseline_power_kw"] - peak["power_kw"] > 200
    assert backtested(tmp_path, evening_load(), 1, config=config)[0]["summary"]["peaks_caught"] == 0


@pytest.mark.parametrize("changed_from", [15, 48 + 3])
def test_changing_the_grids_load_from_some_hour_changes_no_decision_before_it(tmp_path, changed_from):
    grid, config = may_grid(tmp_path, PEAK, hour(72 + 17)), config_with(coincident(peaks=2))
    before, rows, _ = backtested(tmp_path, evening_load(), 2, config=config)
    grid.loc[hour(changed_from) :, "actual"] *= 0.6
    grid.to_csv(tmp_path / "grid.csv")
    after, other_rows, _ = backtested(tmp_path, evening_load(), 2, config=config)
    decided = ["ceiling_requests", "machines", "served_requests", "held_requests", "peak_chance"]
    # The hour itself is decided before its load is known.
    same = slice(changed_from + 1)
    pd.testing.assert_frame_equal(rows[decided][same], other_rows[decided][same], check_exact=True)
    assert not rows["served_requests"].equals(other_rows["served_requests"])
    assert before["cycles"][1]["grid_peaks"] != after["cycles"][1]["grid_peaks"]


def test_a_backtest_needs_the_grids_load(tmp_path):
    with pytest.raises(InputError, match="a backtest needs the grid's load"):
        backtested(tmp_path, evening_load(), 1, config=config_with(alerts_only()))


def test_the_commands_show_the_chances_and_the_peaks(tmp_path):
    may_grid(tmp_path, PEAK)
    evening_load().to_csv(tmp_path / "load.csv")
    (config := tmp_path / "config.toml").write_text(config_with(coincident()))
    printed = command(config, "backtest", "--at", "2024-05-06", "--out", tmp_path / "out").stdout
    assert "Caught 1 of 1 coincident peak" in printed
    assert "Mon 6 May 17:00" in (tmp_path / "out/report.html").read_text()
    plan = json.loads(
        command(config, "plan", "--at", "2024-05-06", "--json", "--out", tmp_path / "plan").stdout
    )
    schedule = pd.read_csv(tmp_path / "plan/schedule.csv")
    assert plan["totals"]["coincident_charge"] == pytest.approx(
        20 * schedule["peak_chance"] @ schedule["power_kw"]
    )
    assert any("coincident charge is a forecast" in note for note in plan["notes"])


def test_ercot_in_july_2018(shared):
    config = shared / "cases/coincident-ercot/config.toml"
    result = json.loads(command(config, "backtest", "--at", "2018-07-01", "--json").stdout)
    (july,) = result["cycles"]
    (peak,) = july["grid_peaks"]
    assert peak["start"] == "2018-07-19T16:00:00-05:00"
    assert peak["share_of_work_run"] <= 0.65
    assert july["totals"]["reward"] < 15 * (peak["baseline_power_kw"] - peak["power_kw"]) / 4
