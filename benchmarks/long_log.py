"""A month of a GPU cluster's 70,000 jobs under hourly prices, beside the CVXPY script.

    python -m benchmarks.long_log [--shared DIR]

It fails if the backtest takes over four times as long as the script.
"""

import argparse
import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.process import compile_sources, measure, print_header, print_row
from benchmarks.speed import expected
from tests.support.site import configured

MOST_RATIO = 4


def write_config(cases: Path, folder: Path) -> Path:
    """cases/events-philly, with jobs-kth's prices moved to its dates by whole weeks."""
    prices = pd.read_csv(cases / "jobs-kth/prices.csv", index_col=0, parse_dates=True)
    prices.shift(freq=pd.Timestamp("2017-06-04T00:00Z") - prices.index[0]).to_csv(folder / "prices.csv")
    tables = {
        "workload": {"path": str(cases / "events-philly/jobs.csv.gz")},
        "tariff": [{"source": "prices", "path": "prices.csv", "unit": "per_kwh"}],
    }
    (config := folder / "config.toml").write_text(
        configured((cases / "events-philly/config.toml").read_text(), **tables)
    )
    return config


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shared", type=Path, default=os.environ.get("UPMRD_SHARED", "../shared"))
    cases = parser.parse_args().shared.resolve() / "cases"
    compile_sources()
    script = measure("benchmarks.baseline", cases / "peak/config.toml", expected(cases / "peak")["at"])
    with TemporaryDirectory() as folder:
        config = write_config(cases, Path(folder))
        options = "--config", config, "--at", "2017-10-15", "--cycles", 1, "--out", Path(folder, "out")
        ours = measure("upmrd", "backtest", *options, "--json")
    print_header("Run", "Time", "CPU", "Memory", "Times the script's")
    for name, run in (
        ("The CVXPY script", script),
        (f"{ours.document['summary']['jobs']['jobs']:,} jobs", ours),
    ):
        figures = f"{run.seconds:.1f} s", f"{run.cpu_seconds:.1f} s", f"{run.peak_mib:.0f} MiB"
        print_row(name, *figures, f"{run.seconds / script.seconds:.2f}")
    sys.exit(bool(script.status) or ours.seconds > MOST_RATIO * script.seconds)


if __name__ == "__main__":
    main()
