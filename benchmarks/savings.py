"""How much of hindsight's saving the controller keeps, on real load and real prices.

    python -m benchmarks.savings [--shared DIR] [NAME...]

A study is the site and tenants of cases/backtest-log with other load or prices put in.
"""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.process import BATTERY, backtest, chosen_studies, print_header, print_row

COLUMNS = ["region_2", "region_3", "region_4"]
HELD = "pay_when_held"


@dataclass(frozen=True)
class Study:
    load: str
    policy: str
    first_day: str
    cycles: int
    tariff: str = '{source="sceg"}'
    shift_weeks: int = 0
    currency: str = "USD"
    has_battery: bool = False


@dataclass(frozen=True)
class Case:
    """A reference case with its own site, load and tariff."""

    folder: str
    policy: str
    first_day: str
    cycles: int


def _prices(source: str, file: str) -> str:
    return f'{{source="{source}",path="DATA/{file}"}}'


ENTSOE = _prices("prices", "markets/entsoe-de-2024.csv")
PJM = _prices("prices", "markets/pjm-da_hrl_lmps.csv")
AMEREN = _prices("ameren", "ameren/rtpDownload_DA_20120505-20120904.csv")
STUDIES = {
    "backtest-log": Study("2023", "log", "2023-03-01", 9),
    "backtest-menu": Study("2023", "menu", "2023-03-01", 9),
    "other-regions": Study("other regions", "log", "2023-06-01", 6),
    "evening-spikes": Study("evening spikes", "log", "2023-06-01", 6),
    "microsoft": Study("microsoft", "log", "2018-01-01", 6),
    "battery-log": Study("2023", "log", "2023-03-01", 9, has_battery=True),
    "battery-held": Study("2023", HELD, "2023-03-01", 9, has_battery=True),
    "step-up": Study("all years", "log", "2022-11-01", 1),
    "entsoe-log": Study("2023", "log", "2024-03-01", 4, ENTSOE, 52, "EUR"),
    "entsoe-menu": Study("2023", "menu", "2024-03-01", 4, ENTSOE, 52, "EUR"),
    "pjm-log": Study("2023", "log", "2025-05-01", 4, PJM, 104),
    "pjm-menu": Study("2023", "menu", "2025-05-01", 4, PJM, 104),
    "ameren-log": Study("2023", "log", "2012-06-01", 3, AMEREN, -574),
    "ameren-menu": Study("2023", "menu", "2012-06-01", 3, AMEREN, -574),
    "backtest-held": Study("2023", HELD, "2023-03-01", 9),
    "entsoe-held": Study("2023", HELD, "2024-03-01", 4, ENTSOE, 52, "EUR"),
    "pjm-held": Study("2023", HELD, "2025-05-01", 4, PJM, 104),
    "ameren-held": Study("2023", HELD, "2012-06-01", 3, AMEREN, -574),
} | {
    f"{case}-{name}": Case(f"backtest-{case}", policy, first_day, cycles)
    for case, first_day, cycles in (("supercomputer", "2023-03-01", 4), ("gpu-cluster", "2017-11-01", 1))
    for name, policy in (("log", "log"), ("menu", "menu"), ("held", HELD))
}


def load_table(name: str, workloads: Path) -> pd.DataFrame:
    if name == "microsoft":
        # One series, so the tenants share its shape. Its rows are an unbroken run of hours.
        values = pd.read_csv(workloads / "microsoft-api-01.csv")["Value"].to_numpy()
        index = pd.date_range("2017-11-01", periods=len(values), freq="h", tz="UTC")
        return pd.DataFrame(dict.fromkeys(COLUMNS, 8 * values), index)
    if name in ("other regions", "all years"):
        rows = pd.read_csv(workloads / "snowflake-hourly_normalized.csv.gz", parse_dates=["USAGE_HOUR"])
        regions = rows.pivot_table("NORM_USAGE", "USAGE_HOUR", "REGION_NUM", "sum").tz_localize("UTC")
        return regions[[3, 1, 4] if name == "other regions" else [2, 3, 4]].set_axis(COLUMNS, axis=1)
    table = pd.read_csv(workloads / "snowflake-2023.csv", index_col=0, parse_dates=True)
    if name == "evening spikes":
        random = np.random.default_rng(7)
        evening = 1 + 0.8 * np.exp(-(((table.index.hour.to_numpy() - 19) / 1.5) ** 2))
        spikes = 1 + (random.random(table.shape) < 0.005) * random.uniform(0.2, 1.0, table.shape)
        return table * evening[:, None] * spikes
    return table


def run(study: Study | Case, shared: Path, **tuned: object) -> dict:
    def backtested(case: str, **settings: str) -> dict:
        config, span = (
            shared / "cases" / case / "config.toml",
            ("--at", study.first_day, "--cycles", study.cycles),
        )
        settings["UPMRD_PRICING__POLICY"] = study.policy
        return backtest(tuned, "--config", config, *span, **settings)

    if isinstance(study, Case):
        return backtested(study.folder)
    table = load_table(study.load, shared / "data/workloads")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "load.csv"
        table.shift(7 * study.shift_weeks, freq="D").rename_axis("time").to_csv(path)
        return backtested(
            "backtest-log",
            UPMRD_WORKLOAD__PATH=str(path),
            UPMRD_CYCLE__ANCHOR=study.first_day,
            UPMRD_CYCLE__CURRENCY=study.currency,
            UPMRD_TARIFF__1=study.tariff.replace("DATA", str(shared / "data")),
            **(BATTERY if study.has_battery else {}),
        )


def main() -> None:
    shared, names = chosen_studies(__doc__, STUDIES)
    headings = (
        "Cycles",
        "Saving, of the bill",
        "Of hindsight",
        "Worst cycle",
        "Worst bill",
        "Losing",
        "In range",
    )
    print_header("Study", *headings, "Late requests")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = pool.map(lambda name: run(STUDIES[name], shared), names)
        for name, result in zip(names, results, strict=True):
            summary, cycles = result["summary"], result["cycles"]
            share = summary["share_of_hindsight"]
            print_row(
                name,
                len(cycles),
                f"{summary['share_of_bill']:.1%}",
                "none to be had" if share is None else f"{share:.1%}",
                f"{min(one['saving'] / one['baseline']['bill'] for one in cycles):z.1%}",
                f"{max(one['totals']['bill'] / one['baseline']['bill'] - 1 for one in cycles):+z.1%}",
                summary["losing_cycles"],
                f"{summary['cycles_within_range']} of {summary['cycles_with_range']}",
                f"{summary['late_requests']:,.0f}",
            )


if __name__ == "__main__":
    main()
