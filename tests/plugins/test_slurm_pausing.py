"""A real daemon, on the real clock, pausing real processes in a real Slurm."""

import time
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import psutil
import pytest

from tests.support.aggregator import contract
from tests.support.openadr import leadr, signals
from tests.support.scheduler_site import MACHINE_KW, WRITER
from tests.support.slurm import CPUS, USERS, running_slurm
from tests.support.slurm_site import accounted, site, start
from tests.support.waiting import wait_until
from upmrd.plugin import Context, PauseOrders, SourceError
from upmrd.plugin.testing import check_scheduler
from upmrd_slurm import Slurm

AGREES = "--comment=upmrd:pausable"
GUARD = {"guard_user": USERS["upmrd"]}
CREDIT = 900
FLAT = {"source": "rates", "energy_per_kwh": 0.1}


@pytest.fixture(scope="module")
def cluster():
    with running_slurm() as slurm:
        slurm.run("chmod", "777", slurm.folder / "out")
        yield slurm


@pytest.fixture
def slurm(cluster):
    cluster.clear()
    return cluster


@contextmanager
def pausing_site(slurm, folder, **more):
    if (seconds_left := -time.time() % 3600) < 120:  # A test must stay within one real hour.
        time.sleep(seconds_left)
    tenants = [{"name": "web"}, {"name": "batch", "loss_per_hour": 2, "pause_loss": CREDIT}]
    tables = {"workload": GUARD, "tenants": tenants, "tariff": [FLAT]} | more
    with site(slurm, folder, control={"dispatch_seconds": 1, "lease_seconds": 6}, **tables) as daemon:
        del daemon.environment["UPMRD_CLOCK_FILE"]
        daemon.now = None
        start(daemon, slurm)
        yield daemon


class Counter:
    """A job that writes the numbers from 1 up, ten a second, until it is told to finish."""

    def __init__(self, slurm, account, cpus, *options):
        self._slurm, self._path = slurm, slurm.folder / f"out/{time.monotonic_ns()}"
        loop = (
            f"i=0; until [ -e {self._path}.end ]; do i=$((i + 1)); echo $i >> {self._path}; sleep 0.1; done"
        )
        self.id = slurm.submit(account, f"-n{cpus}", "-t60", *options, command=loop)
        wait_until(self._path.exists)

    def is_stopped(self):
        """By the kernel's word, and not Slurm's."""
        own = (one for one in psutil.process_iter(["cmdline"]) if f"/job{int(self.id):05}/" in str(one.info))
        return {one.status() for one in own} == {psutil.STATUS_STOPPED}

    def counts_on(self):
        size = self._path.stat().st_size
        time.sleep(0.5)
        return self._path.stat().st_size > size

    def finish(self):
        wait_until(self.counts_on)
        Path(f"{self._path}.end").touch()
        self._slurm.wait_for(self.id, "State", "COMPLETED")
        numbers = list(map(int, self._path.read_text().split()))
        assert numbers == list(range(1, len(numbers) + 1)), "no step was lost or done again"


def cap(daemon, machines):
    body = {"start": daemon.hour(0).isoformat(), "end": daemon.hour(3).isoformat(), "cap_kw": 30 * machines}
    return daemon.request("POST", "/api/v1/events", WRITER, json=body).raise_for_status().json()["id"]


def test_a_cap_stops_real_processes_and_no_job_takes_their_place(slurm, tmp_path):
    with pausing_site(slurm, tmp_path) as daemon:
        paused, unmarked = Counter(slurm, "batch", CPUS - 16, AGREES), Counter(slurm, "batch", 8)
        not_agreed = Counter(slurm, "web", 8, AGREES)
        behind = slurm.submit("web", "-n16", "-t5", seconds=1)
        wait_until(lambda: f"upmrd_pausable_watts {24 * 30_000.0}" in daemon.get("/metrics").text)
        event = cap(daemon, 16)
        wait_until(paused.is_stopped, lambda: daemon.log, seconds=30)
        time.sleep(7)  # More than a lease, and several passes of Slurm's scheduler.
        assert [one.counts_on() for one in (paused, unmarked, not_agreed)] == [False, True, True]
        assert slurm.shown(behind, "State") == "PENDING"
        assert "upmrd_paused_jobs 1.0" in daemon.get("/metrics").text
        assert daemon.get("/api/v1/jobs", params={"tenant": "web"}).json()["pauses"] == []

        daemon.request("DELETE", f"/api/v1/events/{event}", WRITER).raise_for_status()
        for one in (paused, unmarked, not_agreed):
            one.finish()
        slurm.wait_for(behind, "State", "COMPLETED")
        hours = accounted(slurm, paused.id, unmarked.id)
        stopped = slurm.run("sacct", "-XnP", "--format=Suspended", "-j", paused.id).stdout.strip()
        daemon.environment["UPMRD_CLOCK_FILE"] = str(daemon.clock_file)
        daemon.restart(at=daemon.hour(18))
        (entry,) = daemon.get("/api/v1/statements", params={"tenant": "batch"}).json()["entries"]
    assert ([one["id"] for one in entry["pauses"]], entry["requests"]) == ([paused.id], pytest.approx(hours))
    # Slurm counts whole seconds, and takes two to stop a job.
    credited_seconds = float(entry["reward"]) / CREDIT / 24 * 3600
    assert credited_seconds == pytest.approx(int(stopped.split(":")[-1]), abs=3)


def test_an_openadr_event_pauses_a_job_within_a_minute_and_is_settled(slurm, tmp_path):
    tariff = [FLAT, contract(per_kwh=500, per_kw_month=0, adjustment="none")]
    with (
        leadr() as server,
        pausing_site(slurm, tmp_path, tariff=tariff, signals=[signals(server.url, "2.0b")]) as daemon,
    ):
        paused, not_agreed = Counter(slurm, "batch", 16, AGREES), Counter(slurm, "web", 8, AGREES)
        # Late in the real hour, too little of a one-hour event would be left for the shortest pause.
        server.add("heat", daemon.hour(0), (2, 1))
        wait_until(paused.is_stopped, lambda: daemon.log, seconds=60)
        assert (server.answers, not_agreed.counts_on()) == ({"heat": "optIn"}, True)
        daemon.kill()
        for one in (paused, not_agreed):
            one.finish()
        machine_hours = accounted(slurm, paused.id, not_agreed.id)
        daemon.environment["UPMRD_CLOCK_FILE"] = str(daemon.clock_file)
        daemon.restart(at=daemon.hour(3))
        (event,) = daemon.get("/api/v1/demand-response", params={"all": True}).json()
        books = daemon.get("/api/v1/status").json()["books"]
    # Each earlier hour had 8 machines at work. A machine that is on draws power only while it works.
    payment = 500 * MACHINE_KW * (2 * 8 - machine_hours)
    assert (event["source"], event["settled"]["complete"]) == ("openadr", True)
    assert (event["settled"]["payment"], books["totals"]["event_payment"]) == pytest.approx(
        (payment, payment)
    )


def test_after_kill_9_paused_jobs_resume_by_themselves_and_one_that_an_admin_suspended_does_not(
    slurm, tmp_path
):
    with pausing_site(slurm, tmp_path) as daemon:
        ours, theirs = (Counter(slurm, "batch", 16, AGREES) for _ in range(2))
        slurm.run("scontrol", "suspend", theirs.id)
        cap(daemon, 1)
        wait_until(ours.is_stopped, lambda: daemon.log, seconds=30)
        daemon.kill()
        ours.finish()
        assert theirs.is_stopped()
        daemon.start()
        wait_until(lambda: "upmrd_paused_jobs 0.0" in daemon.get("/metrics").text)
        assert (theirs.is_stopped(), len(daemon.get("/api/v1/jobs").json()["pauses"])) == (True, 1)
    slurm.run("scontrol", "resume", theirs.id)
    theirs.finish()


def plugin_of(slurm, **options):
    plugin = Slurm(cpus_per_machine=1, commands=slurm.commands_of("upmrd"), **GUARD | options)
    return plugin, Context(datetime.now(UTC), Path("unused"))


def test_cancelling_the_guard_resumes_its_jobs(slurm):
    job, (plugin, context) = Counter(slurm, "batch", 8, AGREES), plugin_of(slurm)
    plugin.pause(PauseOrders(600, tuple(plugin.queue(context))), context)
    wait_until(job.is_stopped)
    assert [(one.id, one.paused) for one in plugin.queue(context)] == [(job.id, True)], "the guard is no load"
    slurm.run("scancel", "--name=upmrd_paused")
    job.finish()


def test_no_job_is_paused_without_a_guard(slurm):
    job, (plugin, context) = Counter(slurm, "batch", 8, AGREES), plugin_of(slurm, guard_partition="none")
    assert "add the partition 'none' to slurm.conf" in plugin.problems(context)[0]
    with pytest.raises(SourceError):
        plugin.pause(PauseOrders(600, tuple(plugin.queue(context))), context)
    assert slurm.shown(job.id, "State") == "RUNNING"
    assert "No reservations" in slurm.run("scontrol", "show", "reservations").stdout


def test_it_passes_the_plugin_checks(slurm):
    check_scheduler(plugin_of(slurm)[0], lambda: slurm.submit("batch", AGREES))
