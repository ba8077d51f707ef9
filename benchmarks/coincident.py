"""How much work runs in a grid's true peaks, and what holding it costs.

    python -m benchmarks.coincident [--shared DIR] [NAME...]

A study is a summer of cases/coincident-ercot, with its load moved by whole weeks to that year.
"""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from os import cpu_count
from pathlib import Path

import pandas as pd

from benchmarks.process import chosen_studies, measure, print_header, print_row, tenants_share
from tests.support.grid import grid_load


@dataclass(frozen=True)
class Study:
    year: int
    peaks: int | str = "each_month"
    grid_seed: int | None = None
    settings: dict[str, str] = field(default_factory=dict)


STUDIES = {
    **{f"monthly-{year}": Study(year) for year in (2017, 2018, 2019)},
    **{f"five-days-{year}": Study(year, 5) for year in (2017, 2018, 2019)},
    **{f"five-days-generated-{seed}": Study(2018, 5, seed) for seed in (1, 2)},
    "monthly-2018-demand-charge": Study(2018, settings={"UPMRD_TARIFF__1": '{source="sceg"}'}),
}


def run(study: Study, shared: Path) -> dict:
    case = shared / "cases/coincident-ercot"
    with tempfile.TemporaryDirectory() as folder:
        load, grid = Path(folder, "load.csv"), Path(folder, "grid.csv")
        table = pd.read_csv(case / "workload.csv", index_col=0, parse_dates=True)
        table.shift(364 * (study.year - 2018), freq="D").to_csv(load)
        settings = {"UPMRD_WORKLOAD__PATH": str(load), "UPMRD_TARIFF__2__PEAKS": str(study.peaks)}
        if study.grid_seed is not None:
            grid_load("2017-01-01", 730, study.grid_seed, "America/Chicago").to_csv(grid)
            settings["UPMRD_TARIFF__2__PATH"] = str(grid)
        summer = "--at", f"{study.year}-06-01", "--cycles", 4
        arguments = "backtest", "--config", case / "config.toml", *summer, "--json"
        return measure("upmrd", *arguments, **settings | study.settings).document


def main() -> None:
    shared, names = chosen_studies(__doc__, STUDIES)
    headings = "Peaks caught", "Work run in them", "In the worst", "Hours held", "Rewards, of what that saves"
    print_header("Study", *headings, "Saving, of the bill", "To tenants", "Late requests")
    with ThreadPoolExecutor(cpu_count()) as pool:
        for name, result in zip(names, pool.map(lambda name: run(STUDIES[name], shared), names), strict=True):
            summary, cycles = result["summary"], result["cycles"]
            shares = [peak["share_of_work_run"] for cycle in cycles for peak in cycle["grid_peaks"]]
            print_row(
                name,
                f"{summary['peaks_caught']} of {summary['grid_peaks']}",
                f"{sum(shares) / len(shares):.1%}",
                f"{max(shares):.1%}",
                f"{summary['hours_held']:,.0f}",
                f"{sum(cycle['totals']['reward'] for cycle in cycles) / summary['coincident_saving']:.1%}",
                f"{summary['share_of_bill']:.1%}",
                tenants_share(result),
                f"{summary['late_requests']:,.0f}",
            )


if __name__ == "__main__":
    main()
