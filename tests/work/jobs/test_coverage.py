"""The time that a list of jobs covers: strays must not make the weeks between look idle."""

import numpy as np
import pytest

from tests.support.engine import START, hour, run_hours, running, setup_for
from tests.support.job_site import SITE, at, job_site, steady_jobs
from tests.support.site import configured
from upmrd.model.errors import InputError
from upmrd.model.jobs import Job
from upmrd.simulation.backtest import backtest
from upmrd.work.jobs.coverage import Coverage

DAY = 86_400
EPOCH = 1_700_006_400


def job(came, hours=6, started=None):
    """Times are in days."""
    came, started = EPOCH + came * DAY, None if started is None else EPOCH + started * DAY
    return Job(str(came), "lab", 1, came, came, None, started, 3600 * hours)


BUSY = [job(quarter / 4, started=quarter / 4) for quarter in range(4 * 21)]


@pytest.mark.parametrize(
    ("strays", "start", "last"),
    [
        ([job(-43, 1)], 0, 20.75),
        ([job(-3, 1)], 0, 20.75),
        ([job(-43 + number / 24, 1) for number in range(15)], 0, 20.75),
        ([job(-43, 1)] * 1000, 0, 20.75),
        ([job(day, 1) for day in (-400, -43, -29, -11, -4)], 0, 20.75),
        ([job(-43, 1, started=0.1)], 0, 20.75),
        ([job(-43, 50 * 24, started=-43)], 0, 20.75),
        ([job(-day, 24 * day + 12, started=-day) for day in range(1, 61)], 0, 20.75),
        ([job(-day, 1, started=1) for day in range(1, 61)], 0, 20.75),
        ([job(60)], 0, 20.75),
        ([job(-43), job(60)], 0, 20.75),
    ],
    ids=[
        *("one", "three days early", "a day's", "an array", "scattered", "long pending", "long running"),
        *("many running", "many pending", "late", "both ends"),
    ],
)
def test_strays_are_not_covered_and_that_is_said(strays, start, last):
    covered = Coverage.of(strays + BUSY)
    assert ((covered.start - EPOCH) / DAY, (covered.last - EPOCH) / DAY) == (start, last)
    assert "taken as unknown, not as idle" in next(covered.doubts())


@pytest.mark.parametrize(
    "jobs",
    [
        BUSY,
        BUSY[:1],
        BUSY[:2],
        [job(3 * number, 1) for number in range(10)],
        [job(number, 21 * 24, started=number) for number in range(40)],
        [job(7 * week + hour / 24, 1) for week in range(8) for hour in range(3)],
        [job(-2.3, 1), *(job(day + hour / 24, 1) for day in range(28) if day % 7 < 5 for hour in range(9))],
        [one for one in BUSY if not 3 < (one.submitted_at - EPOCH) / DAY < 7],
    ],
    ids=["busy", "one", "two", "rare", "long", "weekly", "from a Friday", "an outage"],
)
def test_a_quiet_log_is_covered_whole(jobs):
    covered = Coverage.of(jobs)
    assert (covered.start, covered.last) == (jobs[0].submitted_at, jobs[-1].submitted_at)
    assert not list(covered.doubts())


def test_jobs_that_come_at_random_are_seldom_taken_for_strays():
    random, cut = np.random.default_rng(0), 0
    for _ in range(200):
        days = random.exponential(2, 30).cumsum()
        covered = Coverage.of([job(day, random.exponential(12)) for day in days])
        cut += (covered.start, covered.last) != (covered.came[0], covered.came[-1])
    assert cut <= 2


def test_weeks_between_two_exports_are_questioned():
    covered = Coverage.of(BUSY + [job(50 + quarter / 4) for quarter in range(4 * 21)])
    assert covered.start == EPOCH
    assert "no job came from 2023-12-05 18:00 UTC to 2024-01-04 00:00 UTC" in next(covered.doubts())


STRAYS = [(f"stray{day}", "web", 1, at(24 * day), 3600, False) for day in (-50, -30)]
LONG_RUNNING = [("long", "web", 1e-6, at(-24 * 50), 60 * DAY, False)]
LOG_SITE = configured(SITE, workload={"source": "jobs", "path": "log"})
FORMATS = {
    "table": ("id,tenant,submitted,run_seconds,limit_seconds,machines", "{0},web,{1:.0f},{2},,{3}"),
    "sacct": ("JobID|Account|Submit|ElapsedRaw|NNodes", "{0}|web|{1:.0f}|{2}|{3}"),
    "swf": ("; UnixStartTime: 0", "{0} {1:.0f} 0 {2} {3} -1 -1 -1 -1 -1 1 7 1 -1 -1 -1 -1 -1"),
}


def write_log(folder, jobs, kind="table"):
    header, row = FORMATS[kind]
    rows = [row.format(number, came, ran, size) for number, (_, _, size, came, ran, _) in enumerate(jobs)]
    (folder / "log").write_text("\n".join([header, *rows, ""]))


@pytest.mark.parametrize("kind", FORMATS)
def test_a_backtest_does_not_forecast_from_the_weeks_between(tmp_path, kind):
    config = configured(LOG_SITE, tenants=[{"name": "all", "column": "*"}])
    write_log(tmp_path, STRAYS + steady_jobs(days=range(14)), kind)
    with pytest.raises(InputError, match="does not cover the 14 days before"):
        backtest(setup_for(tmp_path, config=config), START.date(), 1, ())
    with pytest.raises(InputError, match="does not cover the cycle"):
        backtest(setup_for(tmp_path, config=config), hour(-48).date(), 1, ())


@pytest.mark.parametrize(
    ("source", "early"),
    [("log", STRAYS), ("earlier", STRAYS), ("scheduler", STRAYS), ("scheduler", LONG_RUNNING)],
)
def test_a_daemon_plans_as_it_would_without_strays(tmp_path, source, early):
    jobs = early + steady_jobs(days=range(-9, 2 if source == "log" else 0))
    config = job_site(tmp_path, jobs if source == "scheduler" else [])
    if source != "scheduler":
        write_log(tmp_path, jobs)
        earlier = configured(config, workload={"earlier": {"source": "jobs", "path": "log"}})
        config = LOG_SITE if source == "log" else earlier
    with running(tmp_path, config=config) as engine:
        history = engine.feeds.pools[0].load.history(engine.agreements.cycle_at(hour(0)), hour(0))
        assert history.slots.start == hour(-9 * 24)
        assert "taken as unknown, not as idle" in " ".join(engine.feeds.sources.warnings)
        assert not run_hours(engine, 0, 0)
        plan = engine.store.slots.rows("plan", at(12), at(24)).values()
        assert [row.arrived_requests for row in plan] == pytest.approx([6] * 12, abs=0.01)


def test_quiet_weeks_that_the_daemon_booked_stay_idle_after_a_restart(tmp_path):
    first = ("first", "web", 1, at(-2), 3600, False)
    config = job_site(tmp_path, [first, *steady_jobs(days=range(20, 29))])
    with running(tmp_path, config=config) as engine:
        assert not run_hours(engine, 0, 1)
    with running(tmp_path, config=config) as engine:
        now = hour(28 * 24)
        history = engine.feeds.pools[0].load.history(engine.agreements.cycle_at(now), now)
        assert (history.slots.start, history.measured[: 20 * 24].sum()) == (hour(0), 0)
