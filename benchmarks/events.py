"""What demand response earns on job logs, against an aggregator's own sums.

    python -m benchmarks.events [--shared DIR] [NAME...]

A study is two cycles of cases/events-philly, with other notice or another log put in. Power is worked out
again from jobs.csv and pauses.csv. It fails if a payment is off by over 0.5%, if a job waits past its
deadline, or if the working machines in events fall by under 40% where the flexible tenants use that many.
"""

import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.process import backtest, chosen_studies, print_header, print_row, tenants_share
from tests.support.aggregator import in_events, longest_delay_hours, payments, working_machines, write_events
from tests.support.site import configured

PHILLY = "cases/events-philly/jobs.csv.gz", 2490, "2017-10-15"
# The events keep their weekdays and hours.
STUDIES = {
    "philly": (*PHILLY, 21),
    "philly-short": (*PHILLY, 0.5),
    "generated-short": (None, 400, "2024-05-05", 0.5),
    "thetagpu-short": ("data/jobs/thetagpu-2023.csv.gz", 24, "2023-04-16", 0.5),
}
TOLERANCE, LEAST_CUT = 0.005, 0.4


def generated_log(start: pd.Timestamp, count: int = 9000) -> pd.DataFrame:
    """Fifty days before the start and seventy after. Half the work is flexible, and most is in long jobs."""
    random = np.random.default_rng(0)
    seconds = np.sort(random.integers(-50 * 86_400, 70 * 86_400, count))
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "tenant": random.choice(["web", "web", "batch", "reports"], count),
            "submitted": start + pd.to_timedelta(seconds, "s"),
            "run_seconds": random.lognormal(10, 1.3, count).clip(60, 5 * 86_400).astype(int),
            "limit_seconds": "",
            "machines": random.choice([1, 2, 4, 8, 8], count),
        }
    )


def study(name: str, shared: Path, folder: Path) -> bool:
    case, (path, machines, first_day, notice_hours) = shared / "cases/events-philly", STUDIES[name]
    base, start = (case / "config.toml").read_text(), pd.Timestamp(first_day, tz="UTC")
    table, shift = (
        pd.read_csv(case / "events.csv", parse_dates=["start", "end"]),
        start - pd.Timestamp(PHILLY[2], tz="UTC"),
    )
    events = list(zip(table["start"] + shift, table["end"] + shift, strict=True))
    write_events(folder, events, notice_hours)
    if path is None:
        generated_log(start).to_csv(path := folder / "log.csv", index=False)
    fleet = dict.fromkeys(["machines", "min_machines", "initial_machines"], machines)
    config = configured(
        base, cycle={"anchor": start.date()}, site=fleet, workload={"path": str(shared / path)}
    )
    (folder / "config.toml").write_text(config)
    result = backtest(
        {}, "--config", folder / "config.toml", "--at", first_day, "--cycles", 2, "--out", folder / "out"
    )

    log, settings = pd.read_csv(shared / path), tomllib.loads(config)
    site, errors, paid = settings["site"], [], []
    busy, unmanaged = (working_machines(log, folder / "out", machines, managed=one) for one in (True, False))
    for books in result["cycles"]:
        first, last = (pd.Timestamp(books["cycle"][key]) for key in ("start", "end"))
        own = [one for one in events if first <= one[0] < last]
        for working, key in ((busy, "payment"), (unmanaged, "unmanaged_payment")):
            kw = site["pue"] * (site["idle_kw"] * machines + (site["peak_kw"] - site["idle_kw"]) * working)
            expected = payments(kw, own, events)
            errors += [abs(one[key] - other) for one, other in zip(books["events"], expected, strict=True)]
            paid += expected * (key == "payment")
    urgent = working_machines(log[log["tenant"] == "web"], folder / "out", machines, managed=False)
    cut, most = (1 - in_events(one, events) / in_events(unmanaged, events) for one in (busy, urgent))
    (contract,), delay_hours = result["summary"]["demand_response"], longest_delay_hours(folder / "out")
    money = contract["payment"], contract["unmanaged_payment"], result["summary"]["saving"]
    print_row(
        name,
        f"{notice_hours:g} h",
        f"{cut:.1%}",
        f"{most:.1%}",
        *(f"{one:,.0f}" for one in money),
        tenants_share(result),
        f"{contract['promise_kw']:,.1f} kW",
        f"{max(errors):,.2f}",
        f"{delay_hours:.2f} h",
    )
    is_on_time = (
        delay_hours <= settings["pricing"]["max_deadline_hours"] and not result["summary"]["late_requests"]
    )
    return is_on_time and sum(errors) <= TOLERANCE * sum(paid) and (cut >= LEAST_CUT or most < LEAST_CUT)


def main() -> int:
    shared, names = chosen_studies(__doc__, STUDIES)
    print_header(
        "Study",
        "Notice",
        "Cut",
        "Flexible",
        "Paid",
        "Unmanaged",
        "Saving",
        "To tenants",
        "Promise",
        "Largest difference",
        "Longest delay",
    )
    failed = []
    for name in names:
        with TemporaryDirectory() as folder:
            failed += [name] * (not study(name, shared.resolve(), Path(folder)))
    print(*(f"FAILED: {name}" for name in failed), sep="\n")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
