"""How much of hindsight's saving the controller keeps, on real load and real prices.

    python -m benchmarks.savings [--shared DIR] [NAME...]

Most studies are the site and tenants of cases/backtest-log with other load or prices put in. Those for tuning
run only when named. It fails if a battery lowers a saving, gpu-cloud does badly or the range misses its aim.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.process import BATTERY, backtest, chosen_studies, print_header, print_row, tenants_share

COLUMNS = ["region_2", "region_3", "region_4"]
HELD = "pay_when_held"
POLICIES = {"log": "log", "menu": "menu", "held": HELD}


@dataclass(frozen=True)
class Study:
    """A reference case, with any other load or tariff put in."""

    policy: str
    first_day: str
    cycles: int
    load: str | None = "2023"
    tariff: str | None = None
    shift_weeks: int = 0
    currency: str = "USD"
    case: str = "backtest-log"
    has_battery: bool = False


def _prices(source: str, file: str) -> str:
    return f'{{source="{source}",path="DATA/{file}"}}'


ENTSOE = _prices("prices", "markets/entsoe-de-2024.csv")
PJM = _prices("prices", "markets/pjm-da_hrl_lmps.csv")
AMEREN = _prices("ameren", "ameren/rtpDownload_DA_20120505-20120904.csv")
_PRICES = {
    "entsoe": ("2024-03-01", 4, "2023", ENTSOE, 52, "EUR"),
    "pjm": ("2025-05-01", 4, "2023", PJM, 104),
    "ameren": ("2012-06-01", 3, "2023", AMEREN, -574),
}
_OWN_SITES = {"supercomputer": ("2023-03-01", 4), "gpu-cluster": ("2017-11-01", 1)}
STUDIES = {
    **{f"backtest-{name}": Study(policy, "2023-03-01", 9) for name, policy in POLICIES.items()},
    **{
        f"battery-{name}": Study(policy, "2023-03-01", 9, has_battery=True)
        for name, policy in POLICIES.items()
    },
    "other-regions": Study("log", "2023-06-01", 6, "other regions"),
    "evening-spikes": Study("log", "2023-06-01", 6, "evening spikes"),
    "other-load-spikes": Study(HELD, "2023-06-01", 6, "other load spikes"),
    "microsoft": Study("log", "2018-01-01", 6, "microsoft"),
    "step-up": Study("log", "2022-11-01", 1, "all years"),
    "gpu-cloud": Study(HELD, "2023-07-01", 3, None, case="gpu-cloud"),
    **{
        f"{market}-{name}": Study(policy, *rest)
        for market, rest in _PRICES.items()
        for name, policy in POLICIES.items()
    },
    **{
        f"{site}-{name}": Study(policy, *span, None, case=f"backtest-{site}")
        for site, span in _OWN_SITES.items()
        for name, policy in POLICIES.items()
    },
}
# Methods and constants are chosen on these, and reported on the others.
FOR_TUNING = {
    "early-log": Study("log", "2021-06-03", 15, "all years"),
    "early-held": Study(HELD, "2021-10-01", 6, "all years"),
    "early-battery-log": Study("log", "2021-06-03", 15, "all years", has_battery=True),
    "early-battery-held": Study(HELD, "2021-10-01", 6, "all years", has_battery=True),
    "early-other-load-spikes": Study(HELD, "2023-03-01", 3, "other load spikes"),
    "bursts-held": Study(HELD, "2023-03-01", 4, None, case="backtest-bursts"),
    "early-gpu-cloud": Study(HELD, "2022-02-01", 8, "gpu cloud", case="gpu-cloud"),
    "autumn-entsoe-menu": Study("menu", "2024-07-01", 3, "2023", ENTSOE, 52, "EUR"),
    "autumn-entsoe-held": Study(HELD, "2024-07-01", 3, "2023", ENTSOE, 52, "EUR"),
    "autumn-pjm-menu": Study("menu", "2025-09-01", 3, "2023", PJM, 104),
    "autumn-pjm-held": Study(HELD, "2025-09-01", 3, "2023", PJM, 104),
    "spring-pjm-held": Study(HELD, "2025-03-01", 2, "2023", PJM, 104),
}


def load_table(name: str, workloads: Path) -> pd.DataFrame:
    if name == "microsoft":
        # One series, so the tenants share its shape. Its rows are an unbroken run of hours.
        values = pd.read_csv(workloads / "microsoft-api-01.csv")["Value"].to_numpy()
        index = pd.date_range("2017-11-01", periods=len(values), freq="h", tz="UTC")
        return pd.DataFrame(dict.fromkeys(COLUMNS, 8 * values), index)
    if name in ("other regions", "all years", "gpu cloud"):
        rows = pd.read_csv(workloads / "snowflake-hourly_normalized.csv.gz", parse_dates=["USAGE_HOUR"])
        regions = rows.pivot_table("NORM_USAGE", "USAGE_HOUR", "REGION_NUM", "sum").tz_localize("UTC")
        if name == "gpu cloud":
            tenants = {"r3b": regions[3], "r4b": regions[4], "r4c": 0.0, "rest": regions[1] + regions[2]}
            return 0.68 * pd.DataFrame(tenants)
        return regions[[3, 1, 4] if name == "other regions" else [2, 3, 4]].set_axis(COLUMNS, axis=1)
    table = pd.read_csv(workloads / "snowflake-2023.csv", index_col=0, parse_dates=True)
    if name == "evening spikes":
        random = np.random.default_rng(7)
        evening = 1 + 0.8 * np.exp(-(((table.index.hour.to_numpy() - 19) / 1.5) ** 2))
        spikes = 1 + (random.random(table.shape) < 0.005) * random.uniform(0.2, 1.0, table.shape)
        return table * evening[:, None] * spikes
    return table


def other_load_kw(index: pd.DatetimeIndex) -> pd.DataFrame:
    """Generated: offices, and in one hour in 200 a spike of up to a fifth of the machines' peak."""
    random = np.random.default_rng(11)
    spikes = (random.random(len(index)) < 0.005) * random.uniform(1_000, 6_000, len(index))
    offices = 3_000 + 1_000 * np.exp(-(((index.hour.to_numpy() - 14) / 4) ** 2))
    return pd.DataFrame({"kw": offices + spikes}, index)


def run(study: Study, shared: Path, **tuned: object) -> dict:
    settings = {"UPMRD_PRICING__POLICY": study.policy} | (BATTERY if study.has_battery else {})
    with tempfile.TemporaryDirectory() as folder:
        if study.load:
            table = load_table(study.load, shared / "data/workloads").rename_axis("time")
            table.shift(7 * study.shift_weeks, freq="D").to_csv(path := Path(folder, "load.csv"))
            settings["UPMRD_WORKLOAD__PATH"] = str(path)
        if study.load == "other load spikes":
            other_load_kw(table.index).to_csv(path := Path(folder, "other.csv"))
            settings["UPMRD_MEASURED__OTHER_LOAD"] = f'{{source="traces",path="{path}",unit="kw"}}'
        if study.case == "backtest-log":
            settings |= {"UPMRD_CYCLE__ANCHOR": study.first_day, "UPMRD_CYCLE__CURRENCY": study.currency}
        if study.tariff:
            settings["UPMRD_TARIFF__1"] = study.tariff.replace("DATA", str(shared / "data"))
        config, span = shared / "cases" / study.case / "config.toml", ("--at", study.first_day)
        return backtest(tuned, "--config", config, *span, "--cycles", study.cycles, **settings)


def range_figures(cycles: list[dict]) -> tuple[int, int, float]:
    """How many savings fell in their range, of how many, and its median width over the saving's size."""
    ranged = [(one["saving"], one["expected_saving"]) for one in cycles if one["expected_saving"]]
    spans = [(saving, one["low"], one["high"]) for saving, one in ranged if one["high"] - one["low"] > 0.01]
    widths = [(high - low) / max(abs(saving), 0.01) for saving, low, high in spans]
    return sum(low <= saving <= high for saving, low, high in spans), len(spans), np.median(widths or [0])


def faults(results: dict[str, dict]) -> Iterator[str]:
    """Of the studies that were run. The range is judged only on all of them."""
    saved = {name: one["summary"]["share_of_bill"] for name, one in results.items()}
    for name in POLICIES:
        if saved.get(f"battery-{name}", 1) < saved.get(f"backtest-{name}", 0):
            yield f"battery-{name} saves less than backtest-{name}"
    if result := results.get("gpu-cloud"):
        worst = min(one["saving"] / one["baseline"]["bill"] for one in result["cycles"])
        if result["summary"]["share_of_hindsight"] < 1 / 3 or worst < -0.002:
            yield "gpu-cloud keeps under a third of hindsight's saving, or a cycle loses over 0.2%"
    hourly = [name for name, one in STUDIES.items() if one.tariff]
    for label, names, least in (("all", STUDIES, 0.75), ("hourly prices", hourly, 0.7)):
        if results.keys() >= set(names):
            held, count, width = range_figures([one for name in names for one in results[name]["cycles"]])
            print(f"The range, {label}: {held} of {count}, with a median width of {width:.2f} savings")
            if held < least * count or (names is STUDIES and width >= 1.5):
                yield f"the range, {label}, holds too seldom or is too wide"


def main() -> None:
    studies = STUDIES | FOR_TUNING
    shared, names = chosen_studies(__doc__, studies, STUDIES)
    savings = "Bill saved", "To tenants", "Of hindsight", "Worst cycle", "Losing"
    print_header("Study", "Cycles", *savings, "In range", "Late requests")
    results = {}
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for name, result in zip(names, pool.map(lambda name: run(studies[name], shared), names), strict=True):
            results[name], summary, cycles = result, result["summary"], result["cycles"]
            share = summary["share_of_hindsight"]
            print_row(
                f"`{name}`",
                len(cycles),
                f"{summary['share_of_bill']:.2%}",
                tenants_share(result),
                "none to be had" if share is None else f"{share:.0%}",
                f"{min(one['saving'] / one['baseline']['bill'] for one in cycles):z.1%}",
                summary["losing_cycles"],
                f"{summary['cycles_within_range']} of {summary['cycles_with_range']}",
                f"{summary['late_requests']:,.0f}",
            )
    sys.exit("\n".join(faults(results)) or None)


if __name__ == "__main__":
    main()
