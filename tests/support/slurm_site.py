"""A real daemon beside a real Slurm. Its clock starts at the real time, and a test moves it on."""

import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime

import pytest

from tests.support.scheduler_site import dear_morning, past_hours
from tests.support.slurm import CPUS
from tests.support.waiting import wait_until


@contextmanager
def site(slurm, folder, **tables):
    """A dear morning, after two generated weeks."""
    now = datetime.now(UTC).replace(microsecond=0)
    slurm.set_history(
        [(account, start, 3600, 8) for start in past_hours(now) for account in ("batch", "web")]
    )
    own = {
        "pricing": {"price_per_unit": 1000},
        "site": {"machines": CPUS // 2},
        "workload": {"source": "slurm", "cpus_per_machine": 2, "commands": str(slurm.commands_of("upmrd"))},
        "tenants": [{"name": "web"}, {"name": "Batch team", "column": "batch", "loss_per_hour": 2}],
        "control": {"lease_seconds": 6},
    }
    with closing(dear_morning(folder, now, own, tables)) as daemon:
        yield daemon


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
