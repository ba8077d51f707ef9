"""What holding jobs saves on real job logs, with and without pausing, and what it does to waits.

    python -m benchmarks.jobs [--shared DIR] [NAME...]

A study is four cycles of cases/jobs-kth from 2023-02-26, with another log or tariff put in. `gpus` has
hourly prices, and machines that stay on and draw what those of cases/events-philly do. It fails if
pausing lowers a saving or adds over 15 minutes to others' mean wait, or if `plan` and the backtest disagree
on whether there is a saving.
"""

import sys
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import product
from os import cpu_count
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.process import backtest, chosen_studies, measure, print_header, print_row, tenants_share
from tests.support.site import configured

# A twentieth of a machine-hour's price, as in cases/events-philly.
PAUSE_LOSS = 0.003
LEAST_SHARE, MOST_ADDED_MINUTES = 0.001, 15
LOGS = {"kth": ("cases/jobs-kth/jobs.csv", 100), "thetagpu": ("data/jobs/thetagpu-2023.csv.gz", 24)}
STUDIES = {
    f"{log}-{tariff}": (log, tariff) for tariff in ("prices", "demand", "both", "gpus") for log in LOGS
}


@contextmanager
def config_of(study: tuple[str, str], shared: Path, *, pausing: bool = False) -> Iterator[Path]:
    case, (log, machines) = shared / "cases/jobs-kth", LOGS[study[0]]
    base = (case / "config.toml").read_text()
    prices = {"source": "prices", "path": str(case / "prices.csv"), "unit": "per_kwh"}
    tariffs = {
        "prices": [prices],
        "demand": [{"source": "sceg"}],
        "both": [prices, {"source": "rates", "demand_per_kw": 15.59}],
        "gpus": [prices],
    }
    always_on = {"peak_kw": 0.45, "min_machines": machines, "initial_machines": machines}
    tables = {
        "workload": {"path": str(shared / log)},
        "site": {"machines": machines} | (always_on if study[1] == "gpus" else {}),
        "tariff": tariffs[study[1]],
        "tenants": [
            one | {"pause_loss": PAUSE_LOSS} if pausing and "loss_per_hour" in one else one
            for one in tomllib.loads(base)["tenants"]
        ],
    }
    with TemporaryDirectory() as folder:
        (config := Path(folder, "config.toml")).write_text(configured(base, **tables))
        yield config


def run(study: tuple[str, str], shared: Path, *, pausing: bool = False, **tuned: object) -> dict:
    with config_of(study, shared, pausing=pausing) as config:
        return backtest(tuned, "--config", config, "--at", "2023-02-26", "--cycles", 4)


def run_and_plan(study: tuple[str, str], shared: Path, pausing: bool) -> tuple[dict, float]:
    """With the share of the bill that `plan` expects to save, asked at the start of each cycle."""
    result = run(study, shared, pausing=pausing)
    with config_of(study, shared, pausing=pausing) as config:
        plans = [
            measure(
                "upmrd", "plan", "--config", config, "--at", one["cycle"]["start"][:10], "--json"
            ).document
            for one in result["cycles"]
        ]
    return result, sum(one["saving"] for one in plans) / sum(one["baseline"]["bill"] for one in plans)


def main() -> None:
    shared, names = chosen_studies(__doc__, STUDIES)
    savings, waits = ("Saving", "Worst cycle", "Planned"), ("Added wait, taking part", "Added wait, others")
    print_header("Study", "Pausing", "Fleet busy", *savings, "To tenants", "Jobs held", "Pauses", *waits)
    runs, held_only, faults = list(product(names, (False, True))), {}, []
    with ThreadPoolExecutor(cpu_count()) as pool:
        found = pool.map(lambda one: run_and_plan(STUDIES[one[0]], shared, one[1]), runs)
        for (name, pausing), (result, planned) in zip(runs, found, strict=True):
            jobs, share = result["summary"]["jobs"], result["summary"]["share_of_bill"]
            print_row(
                name,
                "yes" if pausing else "no",
                f"{jobs['utilisation']:.0%}",
                f"{share:z.2%}",
                f"{min(one['saving'] / one['baseline']['bill'] for one in result['cycles']):z.1%}",
                f"{planned:z.1%}",
                tenants_share(result),
                f"{jobs['held_jobs']:,} of {jobs['jobs_taking_part']:,}",
                f"{jobs['pauses']:,}",
                f"{jobs['added_wait_minutes_taking_part']:+z.0f} min",
                f"{jobs['added_wait_minutes_others']:+z.0f} min",
            )
            checks = {
                "pausing saves less": share < held_only.setdefault(name, share) - 1e-6,
                "others wait too long": jobs["added_wait_minutes_others"] > MOST_ADDED_MINUTES,
                "plan and backtest disagree": (share >= LEAST_SHARE) != (planned >= LEAST_SHARE),
            }
            faults += [f"{name}: {fault}" for fault, is_so in checks.items() if is_so]
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
