"""Time `upmrd plan` beside the paper's Algorithm 1 in CVXPY, and check that both reach the same cost.

    python -m benchmarks.speed [--shared DIR] [--quick]

Needs the `benchmark` extra. Exits with 1 if a cost differs or a required ratio is missed.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

from benchmarks.process import Run, compile_sources, measure, print_header, print_row

# The case, the case whose baseline it is held against, and the ratios that it must reach and aims at.
TARGETS = [
    ("peak", "peak", 5, 10),
    ("thirteen-tenants", "thirteen-tenants", 30, 60),
    ("thousand-tenants", "peak", 1, 3),
]
POLICIES = ("log", "menu", "pay_when_held")
MOST_MIB, MOST_HELD_RATIO = 1024, 3
COST_TOLERANCE = 1e-5  # upmrd rounds up to whole machines and the baseline does not.


def expected(case: Path) -> dict:
    return json.loads((case / "expected.json").read_text())


def plan(case: Path, repeats: int, *options: object, **environment: str) -> Run:
    """The run of median time."""
    arguments = ["plan", "--config", case / "config.toml", "--at", expected(case)["at"], "--json", *options]
    runs = [measure("upmrd", *arguments, **environment) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]


def cost_of(run: Run) -> float:
    return sum(run.document["totals"][part] for part in ("reward", "bill", "wear"))


def side_by_side(cases: Path, repeats: int, quick: bool) -> list[str]:
    """Prints the table and returns what fell short."""
    baselines: dict[str, Run] = {}
    faults = []
    print_header(
        "Case",
        "upmrd",
        "With --out",
        "Baseline",
        "Ratio",
        "CPU ratio",
        "Must, aim",
        "Solves",
        "Cost differs by",
    )
    for name, against, must, aim in TARGETS:
        if quick and against != "peak":
            continue
        case = cases / name
        if against not in baselines:
            baselines[against] = measure("benchmarks.baseline", case / "config.toml", expected(case)["at"])
        ours, theirs = plan(case, repeats), baselines[against]
        with tempfile.TemporaryDirectory() as out:
            writing = plan(case, repeats, "--out", out)
        optimum = theirs.document["cost"] if name == against else expected(case)["totals"]["cost"]
        difference, ratio = cost_of(ours) / optimum - 1, theirs.seconds / ours.seconds
        search = writing.document["search"]
        print_row(
            name,
            *(f"{run.seconds:.2f} s, {run.peak_mib:.0f} MiB" for run in (ours, writing)),
            f"{theirs.seconds:.1f} s, {theirs.peak_mib:.0f} MiB" + f" (on {against})" * (name != against),
            f"{ratio:.1f}",
            f"{theirs.cpu_seconds / ours.cpu_seconds:.1f}",
            f"{must}, {aim}",
            f"{search['solves']} of {search['candidates']:,}",
            f"{difference:.1e}",
        )
        faults += [f"{name}: the costs differ"] * bool(abs(difference) > COST_TOLERANCE)
        faults += [f"{name}: the ratio is below {must}"] * (ratio < must)
        faults += [f"{name}: uses over {MOST_MIB} MiB"] * (max(ours.peak_mib, writing.peak_mib) > MOST_MIB)
    return faults


def menus(cases: Path, repeats: int) -> list[str]:
    """Prints the table and returns what fell short."""
    print_header("Case", "Policy", "Time", "Solves", "Gap", "Items", "Saving")
    for name, *_ in TARGETS:
        runs = {one: plan(cases / name, repeats, UPMRD_PRICING__POLICY=one) for one in POLICIES}
        for policy, run in runs.items():
            result, search = run.document, run.document["search"]
            print_row(
                name,
                f"`{policy}`",
                f"{run.seconds:.1f} s, {run.peak_mib:.0f} MiB",
                search["solves"],
                f"{search['gap']:.1e}",
                "" if policy == "log" else len(result["offer"]["items"]) - 1,
                f"{result['saving']:,.0f} ({result['saving'] / result['baseline']['bill']:.2%})",
            )
    ratio = runs["pay_when_held"].seconds / runs["menu"].seconds
    print(f"\nOn {name}, pay_when_held takes {ratio:.1f} times as long as menu.")
    return [f"{name}: that is over {MOST_HELD_RATIO}"] * (ratio > MOST_HELD_RATIO)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shared", type=Path, default=os.environ.get("UPMRD_SHARED"), help="holds cases/")
    parser.add_argument("--repeats", type=int, default=5, help="runs of upmrd; the median is shown")
    parser.add_argument("--quick", action="store_true", help="leave out the baseline that takes minutes")
    options = parser.parse_args()
    if not options.shared or not (options.shared / "cases").is_dir():
        parser.error("give --shared or UPMRD_SHARED: the folder that holds cases/")
    compile_sources()
    cases = options.shared.resolve() / "cases"
    faults = side_by_side(cases, options.repeats, options.quick)
    print()
    faults += menus(cases, options.repeats)
    for fault in faults:
        print(fault, file=sys.stderr)
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
