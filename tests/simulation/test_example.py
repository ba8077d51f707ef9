"""The example of a whole site does what its configuration says."""

import json
from pathlib import Path

import pandas as pd
import pytest

from examples.whole_site import generate
from tests.support.api import command
from tests.support.site import configured


def test_its_backtest_reports_money_and_carbon(tmp_path):
    generate.write(tmp_path)
    text = Path(generate.__file__).with_name("config.toml").read_text()
    (config := tmp_path / "config.toml").write_text(
        configured(text, cycle={"days": 2, "anchor": "2026-06-01"})
    )
    checked = command(config, "check", "--at", "2026-06-01").stdout
    assert "GPU-hours (forecast)" in checked
    found = json.loads(
        command(config, "backtest", "--at", "2026-06-01", "--json", "--out", tmp_path / "out").stdout
    )
    (cycle,), rows = found["cycles"], pd.read_csv(tmp_path / "out/schedule.csv", index_col=0)
    g_per_kwh = pd.read_csv(tmp_path / "carbon.csv", index_col=0).iloc[31 * 24 : 33 * 24, 0].to_numpy()
    price = [0.2 if 16 <= hour % 24 < 21 else 0.06 for hour in range(48)]
    for totals, kw in ((cycle["totals"], rows["power_kw"]), (cycle["baseline"], rows["baseline_power_kw"])):
        bill = kw.clip(lower=0) @ price + 0.03 * kw.clip(upper=0).sum() + 12 * kw.max()
        assert (totals["bill"], totals["carbon_kg"]) == pytest.approx(
            (bill, kw.clip(lower=0) @ g_per_kwh / 1000)
        )
    assert (cycle["saving"] > 0, cycle["late_requests"], found["warnings"]) == (True, 0, [])
    assert rows["battery_level_kwh"].min() == pytest.approx(500)
