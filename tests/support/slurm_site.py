"""A real daemon beside a real Slurm. Its clock starts at the real time, and a test moves it on."""

import time
from contextlib import contextmanager
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from tests.support.api import OPERATOR
from tests.support.daemon import Daemon
from tests.support.site import FREE_SWITCHING, configured
from tests.support.slurm import CPUS
from tests.support.waiting import wait_until

DEAR_HOURS = 2
WRITER = {"Authorization": f"Bearer {OPERATOR}"}


@contextmanager
def site(slurm, folder, **tables):
    """It is 06:xx on the utility's clock, and dear until 08:00. Two generated weeks have gone before."""
    now = datetime.now(UTC).replace(microsecond=0)
    hour, offset = int(now.timestamp()) // 3600 * 3600, (6 - now.hour + 12) % 24 - 12
    zone = f"Etc/GMT{-offset:+d}"
    starts = range(hour - 14 * 86_400, hour - 3600, 3600)
    slurm.set_history([(account, start, 3600, 8) for start in starts for account in ("batch", "web")])
    commands = str(slurm.commands_of("upmrd"))
    config = configured(
        cycle={"timezone": zone, "anchor": now.astimezone(ZoneInfo(zone)).date()},
        pricing={
            "policy": "pay_when_held",
            "requests_per_unit": 1,
            "price_per_unit": 1000,
            "max_deadline_hours": 4,
        },
        site={"machines": CPUS // 2, "requests_per_machine_hour": 1, "pue": 1, "idle_kw": 0, "peak_kw": 30}
        | FREE_SWITCHING,
        workload={"source": "slurm", "cpus_per_machine": 2, "commands": commands},
        tenants=[{"name": "web"}, {"name": "Batch team", "column": "batch", "loss_per_hour": 2}],
        tariff=[
            {"source": "rates", "energy_per_kwh": 0.1},
            {"source": "rates", "energy_per_kwh": 1.5, "hours": [4, 6 + DEAR_HOURS]},
        ],
        control={"dispatch_seconds": 0.3, "lease_seconds": 6},
        daemon={"operator_token": OPERATOR},
    )
    daemon = Daemon(folder, configured(config, **tables), at=now)
    daemon.hour = lambda count: datetime.fromtimestamp(hour + 3600 * count, UTC)
    try:
        yield daemon
    finally:
        daemon.close()


def start(daemon, slurm):
    daemon.start()
    wait_until(
        lambda: "Reserved=1000000" in slurm.run("scontrol", "show", "licenses").stdout, lambda: daemon.log
    )


def held(daemon, **query):
    return {one["id"]: one for one in daemon.get("/api/v1/jobs", params=query).json()["jobs"]}


def accounted(slurm, *jobs):
    """Their machine-hours by sacct, once they have ended there.

    For some seconds a short job's record can lack its limit, and a query by time then leaves it out.
    """

    def rows():
        fields = "--format=JobID,End,Timelimit,AllocCPUS,ElapsedRaw"
        found = [
            row.split("|") for row in slurm.run("sacct", "-XnP", fields, "-j", ",".join(jobs)).stdout.split()
        ]
        is_whole = {row[0].partition("_")[0] for row in found} == {job.partition("_")[0] for job in jobs}
        return found if is_whole and all(row[1].isdigit() and row[2] for row in found) else time.sleep(0.2)

    return sum(int(cpus) / 2 * int(seconds) / 3600 for *_, cpus, seconds in wait_until(rows))


def assert_statement(daemon, slurm, ran, paid, half_paid=None):
    """The Batch team is charged for the jobs that `ran`, and paid for the `paid` ones, as sacct has them."""
    rate = daemon.get("/api/v1/card").json()["current"]["items"][-1]["reward_per_unit"]
    hours, paid_hours = accounted(slurm, *ran), accounted(slurm, *paid) if paid else 0
    paid_hours += accounted(slurm, half_paid) / 2 if half_paid else 0
    daemon.move(daemon.hour(18))
    (entry,) = daemon.get("/api/v1/statements", params={"tenant": "Batch team"}).json()["entries"]
    assert (entry["requests"], entry["held_requests"]) == pytest.approx((hours, paid_hours))
    money = float(entry["usage_charge"]), float(entry["reward"])
    assert money == pytest.approx((1000 * hours, rate * paid_hours), abs=0.0051)


def enter_cap(daemon, machines):
    cap = {"start": daemon.hour(0).isoformat(), "end": daemon.hour(12).isoformat(), "cap_kw": 30 * machines}
    heard = len(daemon.notices)
    daemon.request("POST", "/api/v1/events", WRITER, json=cap).raise_for_status()
    daemon.wait_for_update(heard)
