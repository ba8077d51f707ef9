"""Time one generated site as one pool, as four equal parts of it, and as four unlike pools.

    python -m benchmarks.pools

Exits with 1 if four pools take more than five times the CPU of one.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.process import compile_sources, measure, print_header, print_row
from tests.support.site import LOSSES, SWITCHING, battery, configured, tenants

MOST_TIMES = 5
RUNS = [
    (command, policy, has_battery)
    for has_battery in (False, True)
    for command in ("plan", "backtest")
    for policy in ("log", "menu", "pay_when_held")
]


def config(count: int, policy: str, *, has_battery: bool, alike: bool) -> str:
    """Unlike pools have loads of their own and machines of other power, and so other delay costs a kWh."""
    pools = [
        {
            "name": f"pool-{number}",
            "machines": 200_000 // count,
            "requests_per_machine_hour": 20,
            "pue": 1.2,
            "idle_kw": 0.1,
            "peak_kw": 0.2 + 0.02 * variant,
            "workload": {"source": "demo", "seed": variant, "requests_per_hour": 600_000 / count},
            "tenants": tenants(LOSSES),
        }
        | SWITCHING
        for number in range(count)
        for variant in [0 if alike else number]
    ]
    return configured(
        "",
        cycle={"days": 30, "anchor": "2024-06-01"},
        pricing={"policy": policy},
        pools=pools,
        battery=battery(8000, 8000, reserve_kwh=2000, wear_per_kwh=0.05) if has_battery else None,
        tariff=[{"source": "sceg"}],
    )


def main() -> int:
    compile_sources()
    print_header("Run", "Policy", "Battery", "One pool", "Four equal parts", "Four unlike pools")
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for command, policy, has_battery in RUNS:
            seconds, file = [], Path(folder, "config.toml")
            for count, alike in ((1, True), (4, True), (4, False)):
                file.write_text(config(count, policy, has_battery=has_battery, alike=alike))
                run = measure("upmrd", command, "--config", file, "--at", "2024-06-01", "--json")
                assert run.document
                seconds.append(run.cpu_seconds)
            ratios = [one / seconds[0] for one in seconds[1:]]
            worst = max(worst, *ratios)
            named = f"`{command}`", f"`{policy}`", "yes" if has_battery else "no"
            print_row(*named, f"{seconds[0]:.1f} s", *(f"×{one:.1f}" for one in ratios))
    return int(worst > MOST_TIMES)


if __name__ == "__main__":
    sys.exit(main())
