"""Backtests that pay only for held work, and what they say of ranges and losses."""

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import BATTERY, CONFIG, HISTORY_HOURS, backtested, evening_load, hour
from tests.support.site import FREE_SWITCHING, configured
from upmrd.records.backtest import Backtest
from upmrd.report.text import backtest_text


def on_prices(folder, calm_from=None, extra="", **settings):
    """Three dear hours each evening, until a calm sets in."""
    load = evening_load()
    is_dear = load.index.hour.isin([17, 18, 19]) & (load.index < hour(calm_from or 1000))
    pd.Series(np.where(is_dear, 0.25, 0.05), load.index, name="price").to_csv(folder / "prices.csv")
    tariff = [{"source": "prices", "path": "prices.csv", "unit": "per_kwh"}]
    config = configured(CONFIG, site=FREE_SWITCHING, tariff=tariff)
    return load[HISTORY_HOURS:], *backtested(folder, load, 2, extra, config=config, **settings)


def text_of(result):
    return " ".join(backtest_text(Backtest(**result)).split())


@pytest.mark.parametrize("minutes", [60, 15])
def test_just_the_dear_hours_work_is_held_and_the_saving_is_in_the_plans_range(tmp_path, minutes):
    load, result, rows, _ = on_prices(tmp_path, pricing__policy="pay_when_held", cycle__slot_minutes=minutes)
    dear = load[:96][load.index[:96].hour.isin([17, 18, 19])][["batch", "reports"]].sum().sum()
    assert rows["held_requests"].sum() == pytest.approx(dear, rel=0.03)
    # A request takes 0.012 kWh, and three hours at κ = 0.2 cost 0.6 a unit.
    assert result["summary"]["saving"] == pytest.approx(dear * (0.012 * 0.2 - 0.6 / 10_000), rel=0.01)
    assert result["summary"]["late_requests"] == 0
    assert (result["summary"]["cycles_within_range"], result["summary"]["cycles_with_range"]) == (2, 2)
    assert "inside the plan's expected range in 2 of 2 cycles" in text_of(result)


def test_a_battery_adds_its_own_saving(tmp_path):
    _, plain, _, _ = on_prices(tmp_path, pricing__policy="pay_when_held")
    _, result, _, _ = on_prices(tmp_path, extra=BATTERY, pricing__policy="pay_when_held")
    # Each of four evenings it gives back 540 kWh, which took 667 to store. It ends full.
    gain = 4 * (540 * 0.25 - 600 / 0.9 * 0.05)
    assert result["summary"]["saving"] - plain["summary"]["saving"] == pytest.approx(gain, abs=35)


def test_a_calm_cycle_loses_a_menus_rewards_and_says_so_but_costs_nothing_when_held(tmp_path):
    def idle_cost(rows):
        """Machines are ordered on a forecast, so a few stand idle."""
        return (rows["machines"] - np.ceil(rows["served_requests"] / 20))[48:].sum() * 0.12 * 0.05

    _, result, rows, _ = on_prices(tmp_path, 48, pricing__policy="menu")
    good, calm = result["cycles"]
    assert (good["why_lost"], result["summary"]["cycles_within_range"]) == (None, 1)
    energy = (good["backlog_requests"] - calm["backlog_requests"]) * 0.012 * 0.05
    assert calm["saving"] == pytest.approx(-calm["totals"]["reward"] - energy - idle_cost(rows), abs=0.1)
    assert calm["why_lost"].startswith(
        f"Rewards cost {calm['totals']['reward']:,.0f}, and holding work saved"
    )
    assert "From 8 May 2024: Rewards cost" in text_of(result)
    assert "The offer did not suit this cycle" in calm["why_lost"]
    _, result, rows, _ = on_prices(tmp_path, 48, pricing__policy="pay_when_held")
    assert result["cycles"][1]["totals"]["reward"] == 0
    assert result["cycles"][1]["saving"] == pytest.approx(-idle_cost(rows), abs=0.1)


def test_a_peak_that_control_set_is_named_with_its_time(tmp_path):
    load = evening_load()
    load.loc[hour(21) : hour(29), "web"] *= 8
    load.loc[hour(21) : hour(29), ["batch", "reports"]] = 0
    result, rows, _ = backtested(tmp_path, load, 1, pricing__policy="menu", pricing__max_deadline_hours=2)
    (cycle,) = result["cycles"]
    at = rows["start"][rows["power_kw"].idxmax()]
    assert (
        f"the peak was {rows['power_kw'].max():,.0f} kW, at {at}, against the baseline's" in cycle["why_lost"]
    )
