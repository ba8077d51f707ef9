"""What holding jobs saves on real job logs, and what it does to waits.

    python -m benchmarks.jobs [--shared DIR] [NAME...]

A study is four cycles of cases/jobs-kth from 2023-02-26, with another log or tariff put in.
"""

from concurrent.futures import ThreadPoolExecutor
from os import cpu_count
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.process import backtest, chosen_studies, print_header, print_row
from tests.support.site import configured

LOGS = {"kth": ("cases/jobs-kth/jobs.csv", 100), "thetagpu": ("data/jobs/thetagpu-2023.csv.gz", 24)}
STUDIES = {f"{log}-{tariff}": (log, tariff) for tariff in ("prices", "demand", "both") for log in LOGS}


def run(study: tuple[str, str], shared: Path, **tuned: object) -> dict:
    case, (log, machines) = shared / "cases/jobs-kth", LOGS[study[0]]
    prices = {"source": "prices", "path": str(case / "prices.csv"), "unit": "per_kwh"}
    tariffs = {
        "prices": [prices],
        "demand": [{"source": "sceg"}],
        "both": [prices, {"source": "rates", "demand_per_kw": 15.59}],
    }
    tables = {
        "workload": {"path": str(shared / log)},
        "site": {"machines": machines},
        "tariff": tariffs[study[1]],
    }
    with TemporaryDirectory() as folder:
        (config := Path(folder, "config.toml")).write_text(
            configured((case / "config.toml").read_text(), **tables)
        )
        return backtest(tuned, "--config", config, "--at", "2023-02-26", "--cycles", 4)


def main() -> None:
    shared, names = chosen_studies(__doc__, STUDIES)
    waits = "Added wait, taking part", "Added wait, others"
    print_header("Study", "Fleet busy", "Saving, of the bill", "Worst cycle", "Jobs held", *waits)
    with ThreadPoolExecutor(cpu_count()) as pool:
        for name, result in zip(names, pool.map(lambda name: run(STUDIES[name], shared), names), strict=True):
            jobs = result["summary"]["jobs"]
            print_row(
                name,
                f"{jobs['utilisation']:.0%}",
                f"{result['summary']['share_of_bill']:z.1%}",
                f"{min(one['saving'] / one['baseline']['bill'] for one in result['cycles']):z.1%}",
                f"{jobs['held_jobs']:,} of {jobs['jobs_taking_part']:,}",
                f"{jobs['added_wait_minutes_taking_part']:+z.0f} min",
                f"{jobs['added_wait_minutes_others']:+z.0f} min",
            )


if __name__ == "__main__":
    main()
