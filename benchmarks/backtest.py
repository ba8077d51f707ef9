"""Time backtests and plans beside one run of the paper's algorithm in CVXPY, on the `peak` case.

    python -m benchmarks.backtest [--shared DIR]

Needs the `benchmark` extra. Exits with 1 if a required ratio is missed.
"""

import argparse
import os
import sys
from itertools import product
from pathlib import Path

from benchmarks.process import BATTERY, Run, compile_sources, measure, print_header, print_row
from benchmarks.speed import expected, plan

# Slot minutes, and the longest that a cycle may take, as a multiple of the CVXPY script's time.
LIMITS = {60: 0.4, 15: 1.2}
HELD_ALLOWANCE, MOST_PLAN_RATIO, MOST_FIVE_MINUTE_RATIO = 1.5, 1 / 8, 2


def backtest(cases: Path, first_day: str, cycles: int, **environment: str) -> Run:
    arguments = ("--config", cases / "backtest-log/config.toml", "--at", first_day, "--cycles", cycles)
    return measure("upmrd", "backtest", *arguments, "--json", UPMRD_CYCLE__ANCHOR=first_day, **environment)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shared", type=Path, default=os.environ.get("UPMRD_SHARED", "../shared"))
    cases = parser.parse_args().shared.resolve() / "cases"
    compile_sources()
    script = measure("benchmarks.baseline", cases / "peak/config.toml", expected(cases / "peak")["at"])
    missed = []

    def show(name: str, run: Run, must: float | None = None) -> None:
        assert run.document
        ratio = run.seconds / script.seconds
        figures = f"{run.seconds:.1f} s", f"{run.cpu_seconds:.1f} s", f"{run.peak_mib:.0f} MiB"
        print_row(name, *figures, f"{ratio:.2f}", f"{must:.3g}" if must else "")
        if must and ratio > must:
            missed.append(f"{name}: the ratio is above {must:.3g}")

    print_header("Run", "Time", "CPU", "Memory", "Times the script's", "Limit")
    show("The CVXPY script", script)
    show("`plan` of the same case", plan(cases / "peak", 5), MOST_PLAN_RATIO)
    for minutes, must in LIMITS.items():
        for policy, allowance in (("log", 1), ("pay_when_held", HELD_ALLOWANCE)):
            settings = {"UPMRD_CYCLE__SLOT_MINUTES": str(minutes), "UPMRD_PRICING__POLICY": policy}
            run = backtest(cases, "2023-03-01", 1, **settings)
            show(f"Backtest, {minutes}-minute slots, `{policy}`", run, must * allowance)
    # The file holds one year, so the twelve cycles start after only four days of history.
    show("Backtest of 12 cycles, 60-minute slots", backtest(cases, "2023-01-05", 12))
    forecast = "plan", "--config", cases / "backtest-log/config.toml", "--at", "2023-03-01", "--json"
    for policy, has_battery in product(("log", "menu", "pay_when_held"), (False, True)):
        settings = {"UPMRD_CYCLE__SLOT_MINUTES": "5", "UPMRD_PRICING__POLICY": policy}
        settings |= BATTERY if has_battery else {}
        name = f"`plan`, 5-minute slots, `{policy}`" + ", battery" * has_battery
        show(name, plan(cases / "peak", 1, **settings), MOST_FIVE_MINUTE_RATIO)
        show("The same on a forecast", measure("upmrd", *forecast, **settings), MOST_FIVE_MINUTE_RATIO)
    for fault in missed:
        print(fault, file=sys.stderr)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
