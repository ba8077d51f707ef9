"""What holding jobs saves on real job logs, and what it does to waits.

    python -m benchmarks.jobs [--shared DIR] [NAME...]

A study is four cycles of cases/jobs-kth from 2023-02-26, with another log or tariff put in.
"""

from concurrent.futures import ThreadPoolExecutor
from os import cpu_count
from pathlib import Path

from benchmarks.process import chosen_studies, measure, print_header, print_row

THETA = {"UPMRD_WORKLOAD__PATH": "SHARED/data/jobs/thetagpu-2023.csv.gz", "UPMRD_SITE__MACHINES": "24"}
DEMAND = {"UPMRD_TARIFF__1": '{source="sceg"}'}
STUDIES = {
    "kth": {},
    "thetagpu": THETA,
    "kth-demand-charge": DEMAND,
    "thetagpu-demand-charge": THETA | DEMAND,
}


def run(settings: dict[str, str], shared: Path) -> dict:
    config, span = shared / "cases/jobs-kth/config.toml", ("--at", "2023-02-26", "--cycles", 4)
    settings = {key: value.replace("SHARED", str(shared)) for key, value in settings.items()}
    return measure("upmrd", "backtest", "--config", config, *span, "--json", **settings).document


def main() -> None:
    shared, names = chosen_studies(__doc__, STUDIES)
    waits = "Added wait, taking part", "Added wait, others"
    print_header("Study", "Fleet busy", "Net saving, of the bill", "Worst cycle", "Jobs held", *waits)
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
