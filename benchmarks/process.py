"""Measuring a whole process, from its start to its exit."""

import argparse
import compileall
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
# The paper's battery, which holds half an hour of its site's peak power.
BATTERY = {f"UPMRD_BATTERY__{key}": "16500" for key in ("CAPACITY_KWH", "CHARGE_KW", "DISCHARGE_KW")} | {
    "UPMRD_BATTERY__WEAR_PER_KWH": "0.32"
}


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    peak_mib: float
    status: int
    stdout: str
    stderr: str

    @property
    def document(self) -> Any:
        if self.status:
            sys.exit(f"a run failed with status {self.status}:\n{self.stderr}")
        return json.loads(self.stdout)


def compile_sources() -> None:
    """As pip does when it installs, so that a checkout is timed like an installed copy."""
    for folder in ("upmrd", "plugins"):
        compileall.compile_dir(ROOT / folder, quiet=1)


def measure(module: str, *arguments: object, cap_mib: int | None = None, **environment: str) -> Run:
    """Run `python -m module`. `cap_mib` limits its data segment and private mappings.

    Linux counts the parent's memory towards a child's peak, so the caller must stay small.
    """

    def cap() -> None:
        if cap_mib:
            resource.setrlimit(resource.RLIMIT_DATA, (cap_mib * 2**20, cap_mib * 2**20))

    command = [sys.executable, "-m", module, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        started = time.perf_counter()
        child = subprocess.Popen(
            command, stdout=out, stderr=err, cwd=ROOT, env=os.environ | environment, preexec_fn=cap
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        child.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0)
        err.seek(0)
        peak_mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Run(
            seconds, usage.ru_utime + usage.ru_stime, peak_mib, child.returncode, out.read(), err.read()
        )


def backtest(tuned: dict[str, object], *arguments: object, **environment: str) -> Any:
    """Its document, with other values for any `tuned` constants."""
    command = ("benchmarks.tuned", json.dumps(tuned)) if tuned else ("upmrd",)
    return measure(*command, "backtest", *arguments, "--json", **environment).document


def tenants_share(result: Any) -> str:
    """What a backtest's tenants received, as a share of their own bills."""
    share = result["summary"]["reward_share_of_usage"]
    return "" if share is None else f"{share:.2%}"


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells: str) -> None:
    print_row(*cells)
    print_row(*["---"] * len(cells))


def chosen_studies(
    description: str, studies: Collection[str], usual: Collection[str] = ()
) -> tuple[Path, list[str]]:
    """The folder of reference data, and the studies that are named, or else the `usual` ones, or else all."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--shared", type=Path, default=os.environ.get("UPMRD_SHARED", "../shared"))
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(studies)}")
    options = parser.parse_args()
    if unknown := set(options.names) - set(studies):
        parser.error(f"no study is called {unknown.pop()}")
    return options.shared.resolve(), options.names or list(usual or studies)
