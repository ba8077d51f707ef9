import json

import pandas as pd
import pytest
import typer

from tests.support.tariffs import RATES
from upmrd.cli.bill import bill as bill_command


@pytest.fixture
def meter(tmp_path):
    def write(readings, step="1h", heading="kwh", start="2024-06-01", stamp="%Y-%m-%dT%H:%M:%SZ"):
        times = pd.date_range(start, periods=len(readings), freq=step).strftime(stamp)
        pd.DataFrame({"time": times, heading: readings}).to_csv(tmp_path / "meter.csv", index=False)
        return tmp_path / "meter.csv"

    return write


@pytest.fixture
def bill(tmp_path, capfd):
    app = typer.Typer()
    app.command()(bill_command)

    def run(file, *arguments, tariff=RATES, cycle="", at="2024-06-01", text=False):
        config = tmp_path / "config.toml"
        config.write_text(f"[cycle]\n{cycle}\n[[tariff]]\n{tariff}")
        arguments = [str(file), "--config", str(config), "--at", at, *arguments, *["--json"] * (not text)]
        app(arguments, standalone_mode=False)
        printed = capfd.readouterr()
        return printed.out if text else json.loads(printed.out)["cycles"], printed.err

    return run
