"""A real daemon's /metrics during its largest solve, and its memory over a simulated year.

    python -m benchmarks.daemon latency
    python -m benchmarks.daemon memory [--step-hours 1]

Both run on generated load under an injected clock, and print JSON.
"""

import argparse
import json
import os
import random
import tempfile
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from tests.support.daemon import Daemon
from tests.support.site import battery, configured

MONTHLY = configured(
    cycle={"days": None, "anchor": None, "start_day": 1},
    pricing={"max_deadline_hours": 24},
    battery=battery(12_000, 12_000, wear_per_kwh=0.32),
)
TENANTS = 1000
IDLE_SECONDS = 10


def latency(folder: Path) -> dict[str, Any]:
    """31 days of 5-minute slots, a battery and a thousand tenants, planned at the cycle's start."""
    chance = random.Random(0)
    config = configured(MONTHLY, cycle={"slot_minutes": 5}, pricing={"notice_days": 0}) + "".join(
        f'[[tenants]]\nname = "t{number}"\ncolumn = "c{number % 20}"\nscale = 0.001\n'
        f"loss_per_hour = {chance.uniform(0.05, 0.4):.4f}\n"
        for number in range(TENANTS - 3)
    )
    daemon = Daemon(folder, config, at="2024-02-29T23:55Z")

    def job_has_ended(heard: int) -> Callable[[], bool]:
        return lambda: (
            daemon.process.poll() is not None or any("As of" in one for one in daemon.notices[heard:])
        )

    try:
        daemon.start(wait=False).wait_for_notice("READY=1")
        _scrape(daemon, job_has_ended(0))
        idle = _scrape(daemon, _after(IDLE_SECONDS))
        ended, started = job_has_ended(len(daemon.notices)), time.monotonic()
        daemon.set_clock("2024-03-01T00:00Z")
        solving = _scrape(daemon, ended)
        job_seconds = time.monotonic() - started
        idle += _scrape(daemon, _after(IDLE_SECONDS))
        plan = daemon.get("/api/v1/plan").raise_for_status().json()
        return {
            "slots": plan["cycle"]["slots"],
            "tenants": len(plan["offer"]["tenants"]),
            "job_seconds": job_seconds,
            "idle": _spread(idle),
            "solving": _spread(solving),
            "ratio_of_medians": float(np.median(solving) / np.median(idle)),
            "problems": daemon.get("/readyz").json()["problems"],
            "load_average": os.getloadavg()[1],
        }
    finally:
        daemon.close()


def _after(seconds: float) -> Callable[[], bool]:
    deadline = time.monotonic() + seconds
    return lambda: time.monotonic() > deadline


def _scrape(daemon: Daemon, enough: Callable[[], bool]) -> list[float]:
    milliseconds = []
    while not enough():
        started = time.perf_counter()
        daemon.get("/metrics").raise_for_status()
        milliseconds.append(1000 * (time.perf_counter() - started))
        time.sleep(0.1)
    return milliseconds


def _spread(milliseconds: list[float]) -> dict[str, float]:
    median, high, most = np.percentile(milliseconds, [50, 99, 100]).round(1).tolist()
    return {"scrapes": len(milliseconds), "median_ms": median, "p99_ms": high, "max_ms": most}


def memory(folder: Path, step_hours: int) -> dict[str, Any]:
    """Hourly slots, a battery and an exporter, with a scrape at every step and the page once a day."""
    config = configured(MONTHLY, exporters=[{"name": "files", "path": "out"}])
    months, pids = [], set()
    with Daemon(folder, config, at="2024-01-01T00:00Z") as daemon:
        while daemon.now.year == 2024:
            before = daemon.now
            daemon.move(before + timedelta(hours=step_hours))
            daemon.get("/metrics").raise_for_status()
            if daemon.now.day != before.day:
                daemon.get("/").raise_for_status()
            if daemon.now.month != before.month:
                processes = [psutil.Process(daemon.process.pid), *daemon.children()]
                pids |= {process.pid for process in processes}
                sizes = (round(process.memory_info().rss / 2**20, 1) for process in processes)
                months.append(
                    dict(zip(("main_mib", "worker_mib", "exporter_mib"), sizes, strict=True))
                    | {
                        "open_files": sum(process.num_fds() for process in processes),
                        "state_mib": round(
                            sum(one.stat().st_size for one in daemon.state_dir.glob("upmrd.*")) / 2**20, 1
                        ),
                    }
                )
        problems = daemon.get("/readyz").json()["problems"]
    return {"step_hours": step_hours, "processes_seen": len(pids), "problems": problems, "months": months}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measure", choices=["latency", "memory"])
    parser.add_argument(
        "--step-hours", type=int, default=1, help="slots stepped over are booked, not decided"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        report = (
            latency(Path(name)) if options.measure == "latency" else memory(Path(name), options.step_hours)
        )
    print(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
