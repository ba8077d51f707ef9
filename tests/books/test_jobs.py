"""The books of a site whose work is jobs, on the scripted scheduler or from a log."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.engine import books_at, hour, run_hours, running
from tests.support.job_site import MACHINE_KW, PRICE, SITE, at, job_site, steady_jobs
from tests.support.plant import corrected
from tests.support.site import battery, configured
from upmrd.model.jobs import Hold, Job
from upmrd.model.slots import Slots
from upmrd.work.jobs.readings import job_work
from upmrd.work.jobs.waits import Waits

DAILY_CHARGE = 3 * 24 * PRICE


def charges(engine, count=0):
    return {name: float(charge) for name, (charge, _) in corrected(engine, count).items()}


def test_a_job_held_across_a_cycles_end_keeps_its_reward_and_shows_its_saving(tmp_path):
    # Five machines for six hours, from 22:00 and not from 18:00.
    config = job_site(tmp_path, [*steady_jobs(), ("held", "batch", 5, at(18), 6 * 3600, True)])
    with running(tmp_path, config=config) as engine:
        engine.store.pool().holds.save([Hold("held", at(18), "batch", at(18), at(26), 0.25, at(22), at(22))])
        for count in (0, 18, 23, 24, 25, 30, 48):
            if count == 23:
                (tmp_path / "released.json").write_text(json.dumps({"held": at(22)}))
            assert engine.advance(hour(count)) == {}
        first, second = books_at(engine, 0), books_at(engine, 24)
        entries = [
            [one for one in engine.store.statements.entries("UTC", int(at(count))) if one.tenant == "batch"]
            for count in (0, 24)
        ]
    assert first["baseline"]["bill"] == pytest.approx(50 * (4 * 0.5 + 2 * 0.1))
    assert first["saving"] + second["saving"] == pytest.approx(50 * 4 * 0.4 - 30 * 0.25)
    assert "unheld" in first["estimates"]
    for (entry,), machine_hours in zip(entries, (10, 20), strict=True):
        assert (entry.requests, entry.held_requests, entry.mean_delay_hours) == pytest.approx(
            (machine_hours, machine_hours, 4)
        )
        assert (float(entry.usage_charge), float(entry.reward)) == (2 * machine_hours, 0.25 * machine_hours)
        on_its_terms = sum(one.held_requests * one.reward_per_unit for one in entry.terms)
        assert on_its_terms + float(entry.earlier_terms_reward) == pytest.approx(
            float(entry.reward), abs=0.005
        )


@pytest.mark.parametrize("signs_up", [True, False], ids=["gets a tenant", "loses its tenant"])
def test_an_accounts_past_work_stays_with_the_tenant_that_had_it(tmp_path, signs_up):
    jobs = steady_jobs(("web", "physics", "biology"), range(-14, 3))
    shared = [{"name": "web"}, {"name": "others", "column": "*"}]
    rosters = [shared, [{"name": "physics", "loss_per_hour": 0.01}, *shared]][:: 1 if signs_up else -1]
    for tenants, first, last in zip(rosters, (0, 30), (30, 48), strict=True):
        with running(tmp_path, config=job_site(tmp_path, jobs, tenants=tenants)) as engine:
            assert run_hours(engine, first, last) == []
            days = [charges(engine, count) for count in (0, 24)]
            kinds = {one.kind for one in engine.store.statements.entries("UTC")}
            assert not engine.store.notes.waiting_revision.read().count
    own_shares = (0, 0.75) if signs_up else (1, 0.25)
    for day, own in zip(days, own_shares, strict=True):
        assert (day.get("physics", 0), day["others"]) == (own * DAILY_CHARGE, (2 - own) * DAILY_CHARGE)
    assert kinds == {"settlement"}


def test_accounts_that_come_back_empty_refund_nobody_and_are_read_again(tmp_path):
    config = job_site(tmp_path, steady_jobs(days=range(-14, 12)), control={"revision_days": 2})
    with running(tmp_path, config=config) as engine:
        run_hours(engine, 0, 30)
    # One job began before all that is booked, so the accounts seem to cover that time.
    config = job_site(
        tmp_path,
        [*steady_jobs(days=range(-14, 12)), ("old", "x", 1, at(-99), 1e7, False)],
        control={"revision_days": 2},
    )
    (tmp_path / "blank").touch()
    with running(tmp_path, config=config) as engine:
        for count in (31, 36, 60, 84, 108):
            engine.advance(hour(count))
            assert charges(engine) == {"web": DAILY_CHARGE, "batch": DAILY_CHARGE}
            assert {one.tenant for one in engine.store.notes.waiting_revision.read().changes} == {
                "web",
                "batch",
            }
        (tmp_path / "blank").unlink()
        assert run_hours(engine, 120, 120) == []
        assert not engine.store.notes.waiting_revision.read().count
        for count in range(0, 120, 24):
            assert charges(engine, count) == {"web": DAILY_CHARGE, "batch": DAILY_CHARGE}


@pytest.mark.parametrize("policy", ["log", "pay_when_held"])
@pytest.mark.parametrize("shadow", [False, True])
def test_a_daemon_that_reads_a_log_saves_and_pays_nothing(tmp_path, policy, shadow):
    rows = [
        f"{name}{count},{name},{hour(count).isoformat()},3600,3600,4\n"
        for count in range(-14 * 24, 50)
        for name in ("web", "batch")
    ]
    (tmp_path / "jobs.csv").write_text(
        "id,tenant,submitted,run_seconds,limit_seconds,machines\n" + "".join(rows)
    )
    tables = {"pricing": {"policy": policy}, "daemon": {"shadow": shadow}}
    config = configured(SITE, workload={"source": "jobs", "path": "jobs.csv"}, **tables)
    with running(tmp_path, config=config) as engine:
        assert run_hours(engine, 0, 24) == []
        books, warnings = books_at(engine, 0), engine.feeds.sources.warnings
    assert books["totals"]["bill"] == pytest.approx(8 * MACHINE_KW * (24 * 0.1 + 4 * 0.4))
    figures = books["saving"], books["planned_saving"], books["totals"]["reward"], books["totals"]["revenue"]
    assert figures == pytest.approx((0, 0, 0, 8 * 24 * PRICE), abs=1e-6)
    assert "a job log cannot be held" in str(warnings)


def test_a_battery_still_saves_for_a_daemon_that_reads_a_log(tmp_path):
    rows = [f"{count},web,{hour(count).isoformat()},3600,3600,8\n" for count in range(-14 * 24, 50)]
    (tmp_path / "jobs.csv").write_text(
        "id,tenant,submitted,run_seconds,limit_seconds,machines\n" + "".join(rows)
    )
    config = configured(
        SITE, workload={"source": "jobs", "path": "jobs.csv"}, battery=battery(40, 40, efficiency=1)
    )
    with running(tmp_path, config=config) as engine:
        assert run_hours(engine, 0, 24) == []
        books = books_at(engine, 0)
    assert books["saving"] == pytest.approx(40 * 0.4 - 0.1 * books["battery_level_kwh"])


DAY = Slots(hour(0), 24, 60, "UTC")
JOB = Job("1", "batch", 2, at(0), at(0), 36_000, at(3), 4 * 3600)
HOLD = Hold("1", at(0), "batch", at(0), at(6), 0.5, at(3), at(3), machines=2, limit_seconds=36_000)


def work_of(job=JOB, hold=HOLD, suspended=(), now=24):
    tables = job_work(
        [job], Waits({job.key: hold}, suspensions={job.key: suspended}), DAY, ["batch"], at(now)
    )
    return {name: table[:, 0] for name, table in tables.items()}


@pytest.mark.parametrize(
    ("job", "hold", "paid_hours", "waited_hours"),
    [
        ({}, {}, 8, 3),
        ({}, {"limit_seconds": 60}, 2 / 60, 3),
        ({"limit_seconds": None}, {"limit_seconds": 60}, 2 / 60, 3),
        ({"limit_seconds": 3600}, {"limit_seconds": 3600}, 8, 3),
        ({}, {"paid_share": 0.25}, 2, 3),
        ({}, {"blocked_until": at(2)}, 8, 1),
        ({}, {"blocked_until": np.inf}, 0, 0),
        ({"ready_at": at(3)}, {"released_at": at(2)}, 0, 0),
    ],
)
def test_a_job_is_charged_whole_and_paid_for_what_was_held(job, hold, paid_hours, waited_hours):
    work = work_of(replace(JOB, **job), replace(HOLD, **hold))
    found = [work[name].sum() for name in ("served", "held", "reward", "longest_wait")]
    assert found == pytest.approx([8, paid_hours, 0.5 * paid_hours, waited_hours])
    assert np.flatnonzero(work["unheld"])[0] == 3 - waited_hours


@given(st.lists(st.booleans(), min_size=20, max_size=20), st.integers(4, 23), st.booleans())
def test_a_job_is_booked_only_in_the_hours_in_which_it_ran(later_hours, now, was_watched):
    ran = np.array([False] * 3 + [True, *later_hours]) & (np.arange(24) < now)
    suspended = [(at(count), at(count + 1)) for count in range(3, now) if not ran[count]]
    job = replace(JOB, run_seconds=None, elapsed_seconds=3600 * ran.sum())
    for one in (job, replace(job, run_seconds=job.elapsed_seconds)):
        served = work_of(one, suspended=suspended if was_watched else (), now=now)["served"]
        assert served.tolist() == pytest.approx(
            2 * ran if was_watched else 2.0 * (np.arange(24) >= 3) * (np.arange(24) < 3 + ran.sum())
        )
