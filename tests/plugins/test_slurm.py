"""A real daemon holding jobs in a real Slurm.

The daemon's clock starts at the real time and is then moved on, while jobs run in real time.
"""

import math
import shutil
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from tests.support.campus import traces
from tests.support.scheduler_site import DEAR_HOURS, WRITER, await_stored, enter_cap
from tests.support.site import configured
from tests.support.slurm import CPUS, running_slurm
from tests.support.slurm_site import accounted, assert_statement, held, site, start
from tests.support.waiting import wait_until
from upmrd.plugin import Context, HoldOrders, parse_seconds
from upmrd_jobs import Jobs, sacct
from upmrd_slurm import Slurm

NOTE = "upmrd holds this job until "
HOSTILE = "a|b,c;$(touch x) 'q'\n7|PD|%i #"
CPU_POOL = {"cpus_per_machine": 1, "partitions": ["main"]}
GPU_POOL = {"gpus_per_machine": 1, "partitions": ["gpu"], "licence": "upmrd_gpu"}
# Each way to ask, and the GPUs that it gets of two nodes with 16 CPUs and 4 GPUs each.
GPU_JOBS = {
    "--gres=gpu": 1,
    "--gres=gpu:a100:2": 2,
    "--gres=gpu:1 -n20": 2,
    "--gpus=a100:5": 5,
    "--gpus-per-node=a100:1 -N2": 2,
    "--gpus-per-task=1 -n3": 3,
    "--exclusive": 4,
    "--exclusive --gpus=5": 8,
}


@pytest.fixture(scope="module")
def cluster():
    with running_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(cluster):
    cluster.clear()
    return cluster


def wait_for_holds(daemon, is_so):
    await_stored(daemon, "holds", lambda holds: is_so({hold.job_id: hold for hold in holds}))


def test_a_job_is_held_while_power_is_dear_and_the_statement_agrees_with_sacct(slurm, tmp_path):
    # The lease must outlast the restart below, which takes several seconds on a busy machine.
    with site(slurm, tmp_path, control={"lease_seconds": 60}) as daemon:
        start(daemon, slurm)
        job = slurm.submit("batch", "-n16", "-t60", "--licenses=matlab:2", f"--job-name={HOSTILE}", seconds=4)
        noted = slurm.submit("batch", "-n4", "-t60", f"--comment={HOSTILE}", seconds=2)
        other = slurm.submit("web", "-n8", "-t60", "--comment=mine", seconds=2)
        cheap = daemon.hour(DEAR_HOURS)
        slurm.wait_for(job, "Comment", NOTE)
        assert datetime.fromisoformat(slurm.shown(job, "Comment").removeprefix(NOTE)) == cheap
        slurm.wait_for(other, "State", "COMPLETED")
        slurm.wait_for(job, "Reason", "Licenses")
        assert [slurm.shown(other, field) for field in ("Comment", "Licenses")] == ["mine", "(null)"]
        assert list(held(daemon, tenant="Batch team")) == [job, noted]
        assert (held(daemon, tenant="web"), daemon.get("/api/v1/status").json()["problems"]) == ({}, [])
        assert "upmrd_held_jobs 2.0" in daemon.get("/metrics").text
        daemon.restart(at=daemon.hour(DEAR_HOURS - 1))
        limit = daemon.get("/api/v1/limit", params={"tenant": "Batch team"}).json()
        assert (limit["machines"], limit["oldest_due"]) == (0, held(daemon)[job]["due"])
        assert slurm.shown(job, "State") == "PENDING"

        daemon.move(cheap)
        for one in (job, noted):
            slurm.wait_for(one, "State", "COMPLETED")
        assert [slurm.shown(job, field) for field in ("Comment", "Licenses")] == ["", "matlab:2"]
        assert slurm.shown(noted, "Comment") == HOSTILE
        batch_hours, web_hours = accounted(slurm, job, noted), accounted(slurm, other)
        rate = daemon.get("/api/v1/card").json()["current"]["items"][-1]["reward_per_unit"]
        daemon.move(daemon.hour(18))
        entries = {one["tenant"]: one for one in daemon.get("/api/v1/statements").json()["entries"]}
    batch, web = entries["Batch team"], entries["web"]
    assert [batch["requests"], batch["held_requests"], web["requests"]] == pytest.approx(
        [batch_hours, batch_hours, web_hours]
    )
    money = [float(one) for one in (batch["usage_charge"], batch["reward"], web["reward"])]
    assert money == pytest.approx([1000 * batch_hours, rate * batch_hours, 0], abs=0.005)
    assert (money[1] > 0, batch["late_requests"], batch["earlier_terms_reward"]) == (True, 0, "0.00")


def test_a_cap_is_kept_until_the_deadline_comes_first(slurm, tmp_path):
    with site(slurm, tmp_path) as daemon:
        start(daemon, slurm)
        # The other tenant's jobs are forecast to take 4 machines and this one's as many, of 30 kW each.
        enter_cap(daemon, 12)
        small, large = (slurm.submit("batch", f"-n{cpus}", "-t60") for cpus in (4, 40))
        slurm.wait_for(large, "Comment", NOTE)
        due = datetime.fromisoformat(held(daemon)[large]["due"])
        deadline_hours = daemon.get("/api/v1/card").json()["current"]["items"][-1]["deadline_hours"]
        assert due == daemon.now + timedelta(hours=deadline_hours) > daemon.hour(DEAR_HOURS + 0.5)
        daemon.move(daemon.hour(DEAR_HOURS))
        slurm.wait_for(small, "State", "RUNNING")
        daemon.move(due - timedelta(minutes=2))
        time.sleep(1.5)  # Some rounds, and a pass of Slurm's scheduler.
        assert slurm.shown(large, "State") == "PENDING"
        daemon.move(due - timedelta(seconds=30))
        slurm.wait_for(large, "State", "RUNNING")
        assert slurm.shown(small, "State") == "RUNNING"


def test_an_array_passes_a_cap_in_parts_that_each_start_when_released(slurm, tmp_path):
    with site(slurm, tmp_path) as daemon:
        start(daemon, slurm)
        enter_cap(daemon, 14)
        array = slurm.submit("batch", "-n2", "-t20", "--array=1-24")
        wait_until(lambda: len(held(daemon)) == 24, lambda: held(daemon))
        until = {job: datetime.fromisoformat(one["held_until"]) for job, one in held(daemon).items()}
        assert len(set(until.values())) > 1
        assert [until[f"{array}_{number}"] for number in range(1, 25)] == sorted(until.values())
        for hour in range(1, DEAR_HOURS + 1):
            daemon.move(daemon.hour(hour))

        def only_the_released_run():
            running = set(slurm.run("squeue", "-hr", "--states=R", "-o%i").stdout.split())
            return 0 < len(running) < 24 and running == until.keys() - held(daemon).keys()

        wait_until(only_the_released_run, lambda: held(daemon))


def test_users_own_conditions_stand_through_a_pause(slurm, tmp_path):
    with site(slurm, tmp_path) as daemon:
        start(daemon, slurm)
        first, stripped = (slurm.submit("batch", "-t60") for _ in range(2))
        conditions = {
            "JobHeldUser": "--hold",
            "BeginTime": "--begin=now+2hours",
            "Dependency": f"-dafterok:{first}",
        }
        waiting = {reason: slurm.submit("batch", "-t60", option) for reason, option in conditions.items()}
        array = slurm.submit("batch", "-t60", "--array=1-4%2")
        wait_until(lambda: len(held(daemon)) == 6, lambda: held(daemon))
        assert not set(waiting.values()) & set(held(daemon))
        assert slurm.run("srun", "-t1", "echo", "at once", account="batch").stdout == "at once\n"
        slurm.run("scontrol", "update", f"job={stripped}", "licenses=,", account="batch")
        wait_until(lambda: stripped not in held(daemon))
        assert daemon.command("pause").returncode == 0
        slurm.wait_for(first, "State", "RUNNING")
        wait_until(lambda: slurm.shown(array, "State").split().count("RUNNING") == 2)
        assert slurm.shown(array, "State").split().count("RUNNING") == 2
        assert {reason: slurm.shown(job, "Reason") for reason, job in waiting.items()} == {
            one: one for one in conditions
        }
        with daemon.store() as store:
            paid = {hold.job_id for hold in store.pool().holds.since(0)}
        assert stripped not in paid

        daemon.request("DELETE", "/api/v1/pause", WRITER).raise_for_status()
        wait_until(lambda: "Reserved=1000000" in slurm.run("scontrol", "show", "licenses").stdout)
        slurm.run("scontrol", "release", waiting["JobHeldUser"], account="batch")
        slurm.wait_for(waiting["JobHeldUser"], "Comment", NOTE)


def test_slurm_releases_everything_after_kill_9(slurm, tmp_path):
    with site(slurm, tmp_path) as daemon:
        start(daemon, slurm)
        job = slurm.submit("batch", "-n8", "-t60")
        slurm.wait_for(job, "Comment", NOTE)
        daemon.kill()
        later = slurm.submit("batch", "-t60")
        for one in (job, later):
            slurm.wait_for(one, "State", "RUNNING")
        daemon.start()
        wait_until(lambda: not held(daemon))
        with daemon.store() as store:
            assert [hold.job_id for hold in store.pool().holds.since(0)] == [job]


def ignoring(slurm, folder, argument):
    """Commands whose scontrol drops arguments that match, as some versions drop an empty `licenses=`."""
    shutil.copytree(slurm.commands_of("upmrd"), folder)
    real = (folder / "scontrol").rename(folder / "real")
    (folder / "scontrol").write_text(
        f"#!/bin/bash\nfor one; do [[ $2 == job=* && $one == {argument} ]] && one=nice=0\n"
        'kept+=("$one"); done\n'
        f'exec {real} "${{kept[@]}}"\n'
    )
    (folder / "scontrol").chmod(0o755)
    return {"commands": str(folder)}


@pytest.mark.parametrize("ignored", ["licenses=", "licenses=*"])
def test_a_job_runs_even_if_scontrol_ignores_its_release(slurm, tmp_path, ignored):
    workload = ignoring(slurm, tmp_path / "bin", ignored)
    with site(slurm, tmp_path, workload=workload, control={"lease_seconds": 600}) as daemon:
        start(daemon, slurm)
        job = slurm.submit("batch", "-n16", "-t60", seconds=2)
        slurm.wait_for(job, "Comment", NOTE)
        daemon.move(daemon.hour(DEAR_HOURS))
        slurm.wait_for(job, "State", "COMPLETED")
        problems, fails = daemon.get("/readyz").json()["problems"], ignored.endswith("*")
        assert [f"did not release job '{job}'" in one for one in problems] == [True] * fails
        assert f"upmrd_dispatch_failing {fails:.1f}" in daemon.get("/metrics").text
        assert ("No reservations" in slurm.run("scontrol", "show", "reservations").stdout) == fails
        assert_statement(daemon, slurm, [job], [job])


def test_a_cap_holds_an_exclusive_job_but_none_with_a_deadline_or_reservation_of_its_own(slurm, tmp_path):
    with site(slurm, tmp_path) as daemon:
        start(daemon, slurm)
        enter_cap(daemon, 12)
        slurm.run(
            "scontrol",
            "create",
            "reservation=own",
            "starttime=now",
            "duration=9",
            "accounts=batch",
            "nodes=node",
            "corecnt=8",
        )
        whole = slurm.submit("batch", "-N1", "--exclusive", "-t60", seconds=2)
        slurm.wait_for(whole, "Comment", NOTE)
        small, moved = (slurm.submit("batch", "-t5", seconds=1) for _ in range(2))
        own = [
            slurm.submit("batch", "-n4", "-t2", one, seconds=1)
            for one in ("--deadline=now+6minutes", "--reservation=own")
        ]
        slurm.wait_for(moved, "Comment", NOTE)
        slurm.run("scontrol", "update", f"job={moved}", "reservation=own", account="batch")
        for job in (*own, moved):
            slurm.wait_for(job, "State", "COMPLETED")
        slurm.run("scontrol", "delete", "reservation=own")
        due = datetime.fromisoformat(held(daemon)[whole]["due"])
        daemon.move(daemon.hour(DEAR_HOURS))
        slurm.wait_for(small, "State", "COMPLETED")
        assert list(held(daemon)) == [whole]
        daemon.move(due - timedelta(seconds=30))
        slurm.wait_for(whole, "State", "COMPLETED")
        # The small one would have waited behind the other.
        assert_statement(daemon, slurm, [whole, small, moved, *own], [whole])


def test_an_owner_cannot_earn_without_waiting(slurm, tmp_path):
    with site(slurm, tmp_path) as daemon:
        start(daemon, slurm)
        cycled, moved, kept, grown, out = (slurm.submit("batch", "-n4", "-t1", seconds=2) for _ in range(5))
        array = slurm.submit("batch", "-t1", "--array=1-4%1", seconds=2)
        wait_until(lambda: len(held(daemon)) == 9, lambda: held(daemon))

        def owner(*words, check=True):
            return slurm.run("scontrol", *words, account="batch", check=check)

        owner("hold", f"{cycled},{kept}")
        owner("update", f"job={moved}", "starttime=now+1hour")
        owner("update", f"job={grown}", "timelimit=5", "numtasks=8", "numcpus=8")
        wait_for_holds(
            daemon, lambda holds: holds[moved].blocked_until == holds[cycled].blocked_until == math.inf
        )
        owner("release", cycled)
        owner("update", f"job={moved}", "starttime=now")
        wait_for_holds(
            daemon, lambda holds: max(holds[one].blocked_until for one in (cycled, moved)) < math.inf
        )
        owner("update", f"job={out}", "licenses=,")
        slurm.wait_for(out, "State", "COMPLETED")
        assert [slurm.shown(job, "State") for job in (cycled, moved)] == ["PENDING"] * 2
        daemon.move(daemon.hour(DEAR_HOURS))
        slurm.wait_for(kept, "Licenses", ",")
        assert "Invalid license" in owner("update", f"job={kept}", "licenses=upmrd:1", check=False).stderr
        owner("release", kept)
        wait_until(lambda: not slurm.run("squeue", "-h").stdout or time.sleep(0.2))
        with daemon.store() as store:
            (limit,) = (one.limit_seconds for one in store.pool().holds.since(0) if one.job_id == grown)
        ran = [cycled, moved, kept, grown, out, array]
        assert_statement(daemon, slurm, ran, [cycled, moved, f"{array}_1"], half_paid=grown)
    assert limit == 60


def test_a_job_earns_nothing_while_the_cluster_is_full_or_it_is_suspended(slurm, tmp_path):
    with site(slurm, tmp_path) as daemon:
        start(daemon, slurm)
        enter_cap(daemon, 1)
        # No tenant's, or an update as it ends could book it up to the daemon's clock, which is hours ahead.
        filler = slurm.submit("upmrd", f"-n{CPUS}", "-t600")
        slurm.wait_for(filler, "State", "RUNNING")
        job = slurm.submit("batch", "-n8", "-t60")
        slurm.wait_for(job, "Comment", NOTE)
        daemon.move(datetime.fromisoformat(held(daemon)[job]["due"]) - timedelta(seconds=30))
        wait_until(lambda: not held(daemon))
        slurm.run("scancel", filler)
        slurm.wait_for(job, "State", "RUNNING")
        time.sleep(2)
        slurm.run("scontrol", "suspend", job)
        cancelled = slurm.submit("batch", "-t60", "--hold", "--array=1-3")
        slurm.run("scontrol", "update", f"job={cancelled}_1,{cancelled}_2", "comment=split")
        slurm.run("scancel", cancelled)
        accounted(slurm, cancelled)
        plugin = Slurm(cpus_per_machine=2, commands=slurm.commands_of("upmrd"))
        history = plugin.history(datetime.now(UTC), Context(datetime.now(UTC), tmp_path))
        assert not [one for one in history if one.id.startswith(f"{cancelled}_")]
        daemon.move(hours=3)
        so_far = daemon.get("/api/v1/status").json()["books"]["offer"]["tenants"]["Batch team"]["requests"]
        assert so_far == pytest.approx(4 * parse_seconds(slurm.shown(job, "TimeUsed")) / 3600)
        wait_until(
            lambda: "node=1" in slurm.run("sacct", "-XnPo", "AllocTRES", "-j", job).stdout or time.sleep(0.2)
        )
        slurm.run("scancel", job)
        assert_statement(daemon, slurm, [job], [])


def test_a_settled_statement_outlasts_a_sign_up_and_accounts_that_print_nothing(slurm, tmp_path):
    shared = [{"name": "web"}, {"name": "others", "column": "*"}]
    with site(slurm, tmp_path, tenants=shared) as daemon:
        start(daemon, slurm)
        hours = accounted(slurm, slurm.submit("batch", "-n16", "-t60", seconds=2))
        daemon.move(daemon.hour(18))
        settled = daemon.get("/api/v1/statements").json()
        assert [one["requests"] for one in settled["entries"]] == pytest.approx([0, hours])
        daemon.reload(configured(daemon.config.read_text(), tenants=[{"name": "batch"}, *shared]))
        daemon.move(daemon.hour(20))
        assert (daemon.get("/api/v1/statements").json(), daemon.get("/readyz").json()["problems"]) == (
            settled,
            [],
        )
        (slurm.commands_of("upmrd") / "sacct").write_text("#!/bin/sh\n")
        daemon.restart(at=daemon.hour(21))
        (problem,) = daemon.get("/readyz").json()["problems"]
        assert ("work of tenant 'others'" in problem, daemon.get("/api/v1/statements").json()) == (
            True,
            settled,
        )
        slurm.commands_of("upmrd")  # Written again, as it was.
        daemon.move(daemon.hour(22))
        assert (daemon.get("/api/v1/statements").json(), daemon.get("/readyz").json()["problems"]) == (
            settled,
            [],
        )


def test_shadow_mode_holds_nothing(slurm, tmp_path):
    with site(slurm, tmp_path, daemon={"shadow": True}) as daemon:
        daemon.start()
        slurm.wait_for(slurm.submit("batch", "-n8", "-t60"), "State", "RUNNING")
        daemon.move(hours=1)
        status = daemon.get("/api/v1/status").json()
    assert "No reservations" in slurm.run("scontrol", "show", "reservations").stdout
    assert (status["problems"], status["books"]["saving"]) == ([], pytest.approx(0))
    assert "shadow mode holds no job" in str(status["warnings"])


def context():
    return Context(datetime.now(UTC), Path("unused"))


def pool_of(slurm, options):
    return Slurm(**{"commands": slurm.commands_of("upmrd")} | options)


def sizes(jobs):
    return {job.id: job.machines for job in jobs}


def test_gpus_count_the_same_while_a_job_waits_and_runs_and_in_the_accounts_and_their_log(slurm, tmp_path):
    slurm.set_history([("batch", int(time.time()) - 7200, 3600, 8, *gpus) for gpus in ([], [6])])
    gpus, cpus = pool_of(slurm, GPU_POOL), pool_of(slurm, CPU_POOL)
    gpus.hold(HoldOrders(600), context())
    asked = {slurm.submit("batch", "-pgpu", "-t5", *how.split()): count for how, count in GPU_JOBS.items()}
    plain, other = slurm.submit("web", "-pgpu", "-t5", seconds=0), slurm.submit("web", "-n3", "-t5")
    waiting = gpus.queue(context())
    assert (sizes(waiting), all(job.gated for job in waiting)) == (asked, True)
    assert sizes(cpus.queue(context())) == {other: 3}
    gpus.hold(HoldOrders(600, tuple(waiting)), context())
    ran = {}

    def all_have_run():
        running = sizes(job for job in gpus.queue(context()) if job.started_at)
        ran.update(running)
        if running:
            slurm.run("scancel", *running)
        return ran.keys() >= asked.keys() or time.sleep(0.1)

    wait_until(all_have_run)
    assert ran == asked
    accounted(slurm, plain, *asked)
    since = datetime.now(UTC) - timedelta(hours=3)
    assert sizes(gpus.history(since, context())) == asked | {"1000001": 6}
    # An earlier test's last jobs may reach the accounts after they were replaced.
    first = min(map(int, asked))
    new = [job for job in cpus.history(since, context()) if int(job.id.split("_")[0]) >= first]
    assert sizes(new) == {other: 3, "1000000": 8}
    export = sacct.Pool(None, 1, None).export.replace("DATE", "now-3hours")
    (log := tmp_path / "log").write_text(slurm.run(*export.split()).stdout)
    assert sizes(Jobs(path=log, gpus_per_machine=1).jobs(context())) == asked | {"1000001": 6}


def test_a_job_that_is_not_the_pools_own_is_let_through_its_gate(slurm):
    cpus = pool_of(slurm, CPU_POOL)
    pools = pool_of(slurm, GPU_POOL), cpus
    for pool in pools:
        pool.hold(HoldOrders(600), context())
    own, moved, widened = (slurm.submit("batch", "-t5") for _ in range(3))
    no_gpu = slurm.submit("batch", "-pgpu", "-t5", "--licenses=matlab:1")
    both_licences = slurm.submit("batch", "-pgpu", "--gpus=2", "-t5", "--licenses=upmrd:1")
    either = slurm.submit("batch", "-pgpu,main", "--gpus=1", "-t5", "--hold")
    licences = [slurm.shown(job, "Licenses") for job in (own, no_gpu, either)]
    assert licences == ["upmrd:1", "matlab:1,upmrd_gpu:1", "(null)"]
    cpus.hold(HoldOrders(600, held=tuple((job, "noon") for job in cpus.queue(context()))), context())
    slurm.run("scontrol", "update", f"job={moved}", "partition=gpu", account="batch")
    slurm.run("scontrol", "update", f"job={widened}", "partition=main,gpu", account="batch")
    assert [sizes(pool.queue(context())) for pool in pools] == [{both_licences: 2}, {own: 1}]
    assert slurm.shown(moved, "Licenses") == "upmrd:1"  # Reading changes nothing, as shadow mode needs.
    for pool in pools:
        pool.hold(HoldOrders(600), context())
    for job in (moved, widened, no_gpu):
        slurm.wait_for(job, "State", "RUNNING")
    assert [slurm.shown(moved, "Comment"), slurm.shown(no_gpu, "Licenses")] == ["", "matlab:1"]
    assert [[job.id for job in pool.queue(context()) if job.gated] for pool in pools] == [
        [both_licences],
        [own],
    ]
    assert [slurm.shown(both_licences, field) for field in ("State", "Licenses")] == [
        "PENDING",
        "upmrd_gpu:1",
    ]
    again = slurm.run(
        "scontrol", "update", f"job={either}", "licenses=upmrd_gpu:1", account="batch", check=False
    )
    assert "Invalid license" in again.stderr


def test_a_job_that_is_not_the_pools_own_runs_even_if_its_release_is_ignored(slurm, tmp_path):
    workload = ignoring(slurm, tmp_path / "bin", "licenses=*") | {"partitions": ["main"]}
    with site(slurm, tmp_path, workload=workload, control={"lease_seconds": 60}) as daemon:
        start(daemon, slurm)
        job = slurm.submit("batch", "-t5", "-pgpu", "--licenses=upmrd:1")
        wait_until(lambda: f"did not release job '{job}', which is not this pool's" in daemon.log)
        daemon.move(daemon.now + timedelta(seconds=61))
        slurm.wait_for(job, "State", "RUNNING")
        with daemon.store() as store:
            assert not store.pool().holds.since(0)


@pytest.mark.parametrize(
    ("options", "config", "problem"),
    [
        ({}, "", None),
        ({"partitions": ["gpu", "gpus"]}, "", "no partition 'gpus'; in `partitions`, choose from main, gpu"),
        ({"partitions": ["main"]}, "", "no node of this pool has a GPU"),
        ({}, "s#,gres/gpu,#,#", "add gres/gpu to AccountingStorageTRES"),
        ({}, "s#select/cons_tres#select/linear#", "change gpus_per_machine to cpus_per_machine"),
    ],
)
def test_what_is_wrong_with_a_gpu_pool_is_named(cluster, tmp_path, options, config, problem):
    commands = shutil.copytree(cluster.commands_of("upmrd"), tmp_path / "bin")
    real = shutil.copy(commands / "scontrol", commands / "real")
    (commands / "scontrol").write_text(f"#!/bin/bash\nset -o pipefail\n{real} \"$@\" | sed '{config}'\n")
    found = Slurm(commands=commands, **GPU_POOL | options).problems(context())
    assert [problem in one for one in found] == [True] * bool(problem)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "cpus_per_machine is missing; add it, or gpus_per_machine"),
        (CPU_POOL | GPU_POOL, "both set; remove one"),
        (GPU_POOL | {"partitions": "gpu"}, "each name on its own"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValidationError, match=message):
        Slurm(**options)


@pytest.mark.parametrize(
    ("cpu_pool", "gpu_pool", "shared"),
    [
        ({}, {}, set()),
        ({}, {"licence": "upmrd"}, {"the Slurm licence 'upmrd'"}),
        ({"partitions": ["main", "gpu"]}, {}, {"the Slurm partition 'gpu'"}),
        ({"partitions": None}, {}, {"the Slurm partition 'gpu'"}),
        ({"partitions": None}, {"partitions": None}, {"every Slurm partition"}),
        ({"partitions": None}, {"licence": "upmrd", "commands": "/b"}, set()),
        ({"partitions": None, "commands": "/a"}, {"licence": "upmrd", "commands": "/b"}, set()),
        (
            {"partitions": None, "commands": "/a"},
            {"commands": "/b/../a"},
            {"the Slurm partition 'gpu' of the cluster at /a"},
        ),
    ],
)
def test_pools_that_overlap_share_a_claim(cpu_pool, gpu_pool, shared):
    one, other = Slurm(**CPU_POOL | cpu_pool).claims(), Slurm(**GPU_POOL | gpu_pool).claims()
    assert {claim for claim in (*one, *other) if claim in one and claim in other} == shared


def test_check_finds_what_is_wrong_with_the_set_up(slurm, tmp_path):
    with site(slurm, tmp_path) as daemon:
        good = daemon.command("check")
        assert (good.returncode, "0 jobs are running" in good.stdout) == (0, True), good.stderr
        depths = (
            "partition_job_depth",
            *(f"bf_max_job_{one}" for one in ("part", "user", "assoc", "user_part")),
        )
        slurm.restart_controller(
            Licenses=None,
            SchedulerParameters=",".join(["bf_licenses", *(f"{one}=50" for one in depths)]),
            SlurmctldParameters="rl_enable",
            JobSubmitPlugins=None,
        )
        daemon.environment["UPMRD_WORKLOAD__COMMANDS"] = str(slurm.commands_of("web"))
        bad = daemon.command("check")
        slurm.restart_controller()
    assert bad.returncode == 1
    for fix in (
        "to Licenses",
        "adminlevel=operator",
        "default_queue_depth=",
        "bf_licenses",
        "JobSubmitPlugins",
        "rl_bucket_size=",
        *(f"set {one}=" for one in depths),
    ):
        assert fix in bad.stderr


def test_a_gpu_pool_and_a_pool_of_requests_share_a_meter_with_solar(slurm, tmp_path):
    """A busy GPU draws 600 kW here, so that jobs of seconds show on the bill. A request takes 0.1 kWh."""
    gpu = {"name": "gpu", "machines": 8, "idle_kw": 0, "peak_kw": 600, "price_per_unit": 1000}
    gpu["workload"] = {"source": "slurm", "commands": str(slurm.commands_of("upmrd"))} | GPU_POOL
    gpu["tenants"] = [{"name": "web"}, {"name": "batch", "loss_per_hour": 20}]
    api = {"name": "api", "machines": 9000, "requests_per_machine_hour": 10, "idle_kw": 0, "peak_kw": 1}
    api |= {"requests_per_unit": 100, "price_per_unit": 40, "workload": traces("arrived.csv")}
    api["measured"] = {kind: traces(f"{kind}.csv") for kind in ("served", "held")}
    api["tenants"] = [{"name": "web"}, {"name": "batch", "loss_per_hour": 0.3}]
    tables = {"site": None, "workload": None, "tenants": None, "pools": [gpu, api]}
    tables["pricing"] = {"requests_per_unit": None, "price_per_unit": None}
    tables["solar"] = traces("site.csv", column="solar", unit="kw")
    tables["measured"] = {"power": traces("site.csv", column="meter", unit="kw")}
    tables["tariff"] = [
        {"source": "rates", "energy_per_kwh": 0.1, "export_per_kwh": 0.03},
        {"source": "rates", "energy_per_kwh": 1.4, "hours": [4, 6 + DEAR_HOURS]},
    ]
    if (seconds_left := -time.time() % 3600) < 90:  # Both jobs must run within one real hour.
        time.sleep(seconds_left)
    with site(slurm, tmp_path, **tables) as daemon:
        past = [int(daemon.hour(count).timestamp()) for count in range(-14 * 24, -1)]
        slurm.set_history([(account, start, 3600, 1, 1) for start in past for account in ("batch", "web")])
        times = pd.date_range(daemon.hour(-14 * 24), daemon.hour(17), freq="h", name="time")
        arrived = pd.DataFrame({"web": 3000.0, "batch": 2000.0}, times)
        served, waited, gpu_hours = arrived.copy(), arrived * 0, pd.Series(0.0, times)
        gpu_hours[: daemon.hour(-2)] = 2.0
        solar_kw = 900.0 * pd.Series(np.isin((np.arange(len(times)) + 6) % 24, range(11, 15)), times)

        def publish(count):
            meter_kw = 600 * gpu_hours + 0.1 * served.sum(axis=1) - solar_kw
            files = {"arrived": arrived, "served": served, "held": waited}
            for name, table in (
                files | {"site": pd.DataFrame({"solar": solar_kw, "meter": meter_kw})}
            ).items():
                table[: daemon.hour(count - 1)].to_csv(tmp_path / f"{name}.csv")
            return meter_kw[daemon.hour(0) :]

        publish(0)
        start(daemon, slurm)
        job = slurm.submit("batch", "-pgpu", "--gpus=4", "-t60", seconds=3)
        urgent = slurm.submit("web", "-pgpu", "--gpus=2", "-t60", seconds=2)
        elsewhere = slurm.submit("batch", "-n4", "-t60", seconds=1)
        slurm.wait_for(job, "Comment", NOTE)
        gpu_hours[daemon.hour(0)] = urgent_hours = 2 * elapsed_hours(slurm, urgent)
        assert (list(held(daemon)), slurm.shown(job, "State")) == ([job], "PENDING")
        backlog = 0.0
        for count in range(18):
            now, orders = daemon.hour(count), daemon.get("/api/v1/decision").json()["pools"]["api"]
            if count == DEAR_HOURS:
                # Only the daemon's clock has moved, so by sacct and the meter this is still the first hour.
                gpu_hours[daemon.hour(0)] += (held_hours := 4 * elapsed_hours(slurm, job))
            ran = min(max(orders["ceiling_requests"] - 3000, 0), backlog + 2000)
            waited.at[now, "batch"] = max(2000 - max(ran - min(orders["release_requests"], backlog), 0), 0)
            served.at[now, "batch"], backlog = ran, backlog + 2000 - ran
            meter_kw = publish(count + 1)
            daemon.move(daemon.hour(count + 1))
        with daemon.store() as store:
            books = store.cycles.books_at(daemon.hour(0).timestamp()).model_dump()
        span = {"from": daemon.hour(0).isoformat(), "to": daemon.hour(18).isoformat()}
        rows = pd.DataFrame(daemon.get("/api/v1/schedule", params=span).json())
        entries = {one["tenant"]: one for one in daemon.get("/api/v1/statements").json()["entries"]}
        assert daemon.get("/api/v1/status").json()["problems"] == []

    def bill(kw):
        return (
            kw.clip(lower=0) @ np.where(np.arange(18) < DEAR_HOURS, 1.5, 0.1) + 0.03 * kw.clip(upper=0).sum()
        )

    untouched_kw = 500 - solar_kw[daemon.hour(0) :]
    untouched_kw.iloc[0] += 600 * (urgent_hours + held_hours)
    rates = {name: one["items"][-1]["reward_per_unit"] for name, one in books["offer"]["pools"].items()}
    reward = rates["gpu"] * held_hours + rates["api"] * waited["batch"].sum() / 100
    assert (books["closed"], books["late_requests"], slurm.shown(elsewhere, "State")) == (
        True,
        0,
        "COMPLETED",
    )
    assert (waited["batch"].sum() > 2000, meter_kw.min() < 0) == (True, True)
    assert rows["other_load_kw"].tolist() == pytest.approx([0] * 18, abs=1e-6), "the meter is all explained"
    assert (books["totals"]["bill"], books["baseline"]["bill"]) == pytest.approx(
        (bill(meter_kw), bill(untouched_kw))
    )
    assert books["saving"] == pytest.approx(bill(untouched_kw) - bill(meter_kw) - reward, abs=0.011)
    money = [float(entries[name][key]) for name in ("batch", "web") for key in ("usage_charge", "reward")]
    charges = 1000 * held_hours + 0.4 * 2000 * 18, 1000 * urgent_hours + 0.4 * 3000 * 18
    assert money == pytest.approx([charges[0], reward, charges[1], 0], abs=0.011)
    assert entries["batch"]["pools"]["gpu"]["held_requests"] == pytest.approx(held_hours)


def elapsed_hours(slurm, job):
    accounted(slurm, job)
    return int(slurm.run("sacct", "-XnP", "--format=ElapsedRaw", "-j", job).stdout) / 3600
