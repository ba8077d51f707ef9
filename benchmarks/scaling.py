"""Plan generated sites at ten times the usual size, then try the size limits under a memory cap.

    python -m benchmarks.scaling [--largest]

Exits with 1 if memory, or time outside the solver, grows faster than the input, or a refusal fails.
"""

import argparse
import gzip
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks.process import Run, compile_sources, measure, print_header, print_row
from tests.support.site import configured

CAP_MIB = 1024
AT = "2024-06-01"
CONFIG = configured(
    cycle={"days": 30, "anchor": AT},
    pricing={"max_deadline_hours": 24},
    site={"machines": 400_000, "initial_machines": 0},
    workload={"source": "traces", "path": "load.csv", "tenants_file": "tenants.csv", "forecast": "given"},
    tenants=None,
)


class Size(NamedTuple):
    """Days beyond the cycle's 30 are history, from which the cycle is forecast."""

    tenants: int
    minutes: int = 60
    days: int = 30

    @property
    def values(self) -> int:
        return self.tenants * self.days * 1440 // self.minutes


USUAL, ONE_YEAR = Size(1000), Size(100, days=365)
# Each size, and the one that it is ten or twelve times.
GROWTH = {
    USUAL: None,
    Size(10_000): USUAL,
    Size(1000, minutes=5): USUAL,
    ONE_YEAR: None,
    Size(100, days=3650): ONE_YEAR,
}
LARGEST = {Size(10_000, minutes=5): USUAL}


def plan(module: str, folder: Path, cap_mib: int | None = None, **environment: str) -> Run:
    (folder / "config.toml").write_text(CONFIG)
    arguments = ["plan", "--config", folder / "config.toml", "--at", AT, "--json"]
    return measure(module, *arguments, cap_mib=cap_mib, **environment)


def growth(folder: Path, sizes: dict[Size, Size | None]) -> list[str]:
    print_header(
        "Tenants",
        "Slot",
        "Days of data",
        "Time",
        "CPU",
        "In HiGHS",
        "Memory",
        "Solves",
        "Input, other CPU, memory",
    )
    faults, measured = [], {}
    for size, smaller in sizes.items():
        if (made := measure("benchmarks.generate", folder, *size)).status:
            sys.exit(made.stderr)
        run = plan(
            "benchmarks.solver_share",
            folder,
            UPMRD_CYCLE__SLOT_MINUTES=str(size.minutes),
            UPMRD_WORKLOAD__FORECAST="seasonal" if size.days > 30 else "given",
        )
        search, solver_seconds = run.document["search"], float(run.stderr.split()[-1])
        measured[size] = (size.values, run.cpu_seconds - solver_seconds, run.peak_mib)
        ratios = [now / before for now, before in zip(measured[size], measured[smaller or size], strict=True)]
        print_row(
            f"{size.tenants:,}",
            f"{size.minutes} min",
            f"{size.days:,}",
            *(f"{seconds:.1f} s" for seconds in (run.seconds, run.cpu_seconds, solver_seconds)),
            f"{run.peak_mib:,.0f} MiB",
            f"{search['solves']} of {search['candidates']:,}",
            ", ".join(f"×{ratio:.1f}" for ratio in ratios) if smaller else "",
        )
        faults += [f"{size} grows faster than its input"] * (max(ratios) > ratios[0])
        faults += [f"{size} ends with a gap of {search['gap']:.1e}"] * (search["gap"] > 1e-4)
    return faults


def _tenants(count: int) -> Callable[[Path], object]:
    names = "".join(f"t{number}\n" for number in range(count))
    return lambda folder: (folder / "tenants.csv").write_text("name\n" + names)


def _wide(folder: Path) -> None:
    rows = ["time" + "".join(f",t{number}" for number in range(30_000)), f"{AT}T00:00:00Z" + ",1" * 30_000]
    (folder / "load.csv").write_text("\n".join(rows))


def _repeated(name: str, row: str, millions: int) -> Callable[[Path], None]:
    def write(folder: Path) -> None:
        with gzip.open(folder / name, "wt", 1) if name.endswith(".gz") else (folder / name).open("w") as file:
            file.write("time,t0\n")
            for _ in range(millions):
                file.write(row * 1_000_000)

    return write


def refusals(folder: Path) -> list[str]:
    long_cycle = {"UPMRD_CYCLE__DAYS": "92", "UPMRD_CYCLE__SLOT_MINUTES": "5"}
    long_deadline = {"UPMRD_PRICING__MAX_DEADLINE_HOURS": "168"}
    row = f"{AT}T00:00:00Z,1\n"
    attempts = [
        ("200,000 tenants", _tenants(200_000), {}),
        ("20,000 series over 92 days of 5-minute slots", _tenants(20_000), long_cycle),
        ("A week's deadline over 92 days of 5-minute slots", _season, long_cycle | long_deadline),
        ("30,000 columns", _wide, {}),
        ("21 million rows", _repeated("load.csv", row, 21), {}),
        ("A 660 MiB file", _repeated("load.csv", row, 30), {}),
        ("A gzip of 2.1 GiB", _repeated("load.csv.gz", row, 100), {"UPMRD_WORKLOAD__PATH": "load.csv.gz"}),
    ]
    print_header(f"Under a {CAP_MIB:,} MiB cap", "Status", "Time", "Memory", "Message")
    faults = []
    for name, write, environment in attempts:
        _tenants(1)(folder)
        write(folder)
        run = plan("upmrd", folder, CAP_MIB, **environment)
        message = " ".join(run.stderr.replace(f"{folder}/", "").split())
        print_row(name, run.status, f"{run.seconds:.1f} s", f"{run.peak_mib:.0f} MiB", message[-200:])
        faults += [f"{name}: not refused"] * (
            run.status != 2 or not any(w in message for w in ("limit", "more than", "20,000"))
        )
    return faults


def _season(folder: Path) -> None:
    days = [
        f"2024-{month:02}-{day:02}"
        for month, last in ((6, 30), (7, 31), (8, 31))
        for day in range(1, last + 1)
    ]
    rows = (f"{day}T{hour:02}:00:00Z,1\n" for day in days for hour in range(24))
    (folder / "load.csv").write_text("time,t0\n" + "".join(rows))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--largest", action="store_true", help="add 10,000 tenants in 5-minute slots")
    largest = parser.parse_args().largest
    compile_sources()
    with tempfile.TemporaryDirectory() as folder:
        faults = growth(Path(folder), GROWTH | (LARGEST if largest else {}))
        print()
        faults += refusals(Path(folder))
    for fault in faults:
        print(fault, file=sys.stderr)
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
