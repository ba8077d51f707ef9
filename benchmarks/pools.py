"""Time one generated site as one pool and as four.

    python -m benchmarks.pools

Exits with 1 if four pools take more than five times the CPU of one.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.process import compile_sources, measure, print_header, print_row
from tests.support.site import LOSSES, SWITCHING, battery, configured, tenants

MOST_TIMES = 5
RUNS = {
    "`plan`, `log`": ("plan", "log", 30),
    "`plan`, `menu`": ("plan", "menu", 30),
    "`plan`, `pay_when_held`": ("plan", "pay_when_held", 30),
    "Backtest, `log`": ("backtest", "log", 30),
    "Backtest, `pay_when_held`": ("backtest", "pay_when_held", 30),
}


def config(count: int, policy: str, days: int) -> str:
    """Each pool has load of its own, and machines that differ from the others'."""
    pools = [
        {
            "name": f"pool-{number}",
            "machines": 200_000 // count,
            "requests_per_machine_hour": 20,
            "pue": 1.2,
            "idle_kw": 0.1,
            "peak_kw": 0.2 + 0.02 * number,
            "workload": {"source": "demo", "seed": number, "requests_per_hour": 600_000 / count},
            "tenants": tenants(LOSSES),
        }
        | SWITCHING
        for number in range(count)
    ]
    return configured(
        "",
        cycle={"days": days, "anchor": "2024-06-01"},
        pricing={"policy": policy},
        pools=pools,
        battery=battery(8000, 8000, reserve_kwh=2000, wear_per_kwh=0.05),
        tariff=[{"source": "sceg"}],
    )


def main() -> int:
    compile_sources()
    print_header("Run", "One pool", "Four pools", "Ratio")
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for name, (command, policy, days) in RUNS.items():
            seconds = []
            for count in (1, 4):
                (file := Path(folder, "config.toml")).write_text(config(count, policy, days))
                run = measure("upmrd", command, "--config", file, "--at", "2024-06-01", "--json")
                assert run.document
                seconds.append(run.cpu_seconds)
            worst = max(worst, seconds[1] / seconds[0])
            print_row(name, *(f"{one:.1f} s" for one in seconds), f"{seconds[1] / seconds[0]:.1f}")
    return int(worst > MOST_TIMES)


if __name__ == "__main__":
    sys.exit(main())
