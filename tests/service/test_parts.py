"""The daemon's parts in this process: timing on a ticking clock, cover, status, the clock and logs."""

import json
import logging
import threading
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.site import SITE
from tests.support.waiting import wait_until
from upmrd.engine import Engine
from upmrd.inputs.feeds import Feeds
from upmrd.model.errors import InputError
from upmrd.plugin_host.configure import configure
from upmrd.service import clock as clocks
from upmrd.service import scheduler
from upmrd.service.fallback import FallbackPublisher
from upmrd.service.logs import LogFormatter
from upmrd.service.runtime import Runtime
from upmrd.service.status import current_status, schedule_rows
from upmrd.service.workers.tasks import Tasks
from upmrd.store.events import PowerCap

START = datetime(2024, 3, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)


class Ticking(clocks.Clock):
    """The system's clock, shifted."""

    shift = timedelta()

    def set(self, instant):
        self.shift = instant - datetime.now(UTC)

    def now(self):
        return datetime.now(UTC) + self.shift


@pytest.fixture
def runtime(tmp_path):
    (tmp_path / "config.toml").write_text(SITE)
    with closing(Runtime.from_file(tmp_path / "config.toml")) as runtime:
        runtime.clock = Ticking()
        runtime.clock.set(START)
        yield runtime


@pytest.fixture
def engine(runtime):
    engine = Engine(Feeds(configure(runtime.configuration.document)), runtime.store())
    assert engine.advance(START) == []
    return engine


@contextmanager
def timed(runtime, work=lambda: True):
    """Yields the timing, and the instants for which its job has begun."""
    runs, before = [], set(threading.enumerate())

    def job():
        runs.append(now := runtime.now())
        return now, work()

    schedule = scheduler.Scheduler(runtime, job, FallbackPublisher(runtime))
    schedule.start()
    try:
        wait_until(lambda: runs)
        yield schedule, runs
    finally:
        schedule.stop()
        for thread in set(threading.enumerate()) - before:
            thread.join()


def test_the_scheduler_alone_runs_the_job_once_on_the_boundary(runtime, monkeypatch):
    monkeypatch.setattr(scheduler.Scheduler, "_tick", lambda self, now: None)
    runtime.clock.set(START - timedelta(seconds=1))
    with timed(runtime) as (_, runs):
        wait_until(lambda: runs[-1] >= START, seconds=20)
    assert [run >= START for run in runs] == [False, True]


def test_jumps_of_the_clock_either_way_run_the_job(runtime):
    with timed(runtime) as (_, runs):
        for hours in (5, -5000, 1):
            runtime.clock.set(target := START + hours * HOUR)
            wait_until(lambda target=target: target <= runs[-1] < target + HOUR, seconds=20)


def test_a_wake_during_a_run_brings_one_more(runtime):
    may_end = threading.Event()
    with timed(runtime, may_end.wait) as (schedule, runs):
        for _ in range(5):
            schedule.wake()
        may_end.set()
        wait_until(lambda: len(runs) == 2, seconds=20)
    assert len(runs) == 2


def test_failures_are_retried_at_growing_intervals(runtime, monkeypatch):
    assert [scheduler.back_off(count) for count in (1, 2, 3, 9, 5000)] == [2, 4, 8, 300, 300]
    monkeypatch.setattr(scheduler, "FIRST_RETRY_SECONDS", 0.05)
    with timed(runtime, lambda: False) as (_, runs):
        wait_until(lambda: len(runs) >= 4, seconds=20)
    assert runs[3] - runs[2] >= timedelta(seconds=0.19)


def test_a_slot_falls_back_while_the_job_is_busy_and_the_late_decision_replaces_it(
    runtime, engine, monkeypatch
):
    monkeypatch.setattr(scheduler, "DECISION_GRACE_SECONDS", 0.1)
    may_end, timeline = threading.Event(), runtime.store().slots
    with timed(runtime, may_end.wait):
        runtime.clock.set(START + HOUR)
        try:
            decision = wait_until(lambda: timeline.decision_at((START + HOUR).timestamp()), seconds=20)
        finally:
            may_end.set()
    assert decision.mode == "fallback"
    engine.advance(START + HOUR)
    assert runtime.decision(START + HOUR).mode == "optimised"


def test_a_decision_stored_just_before_the_fallback_is_kept(runtime, engine, monkeypatch):
    store = runtime.store()
    transaction = store.transaction

    def worker_gets_there_first():
        monkeypatch.undo()
        engine.advance(START + HOUR)
        return transaction()

    monkeypatch.setattr(store, "transaction", worker_gets_there_first)
    FallbackPublisher(runtime).ensure(START + HOUR, "late")
    assert runtime.decision(START + HOUR).mode == "optimised"


def test_a_new_cap_is_honoured_even_without_a_worker(runtime, engine):
    fallbacks, start = FallbackPublisher(runtime), int(START.timestamp())
    fallbacks.ensure(START, "lost", worker_lost=True)
    assert runtime.decision(START).mode == "optimised"
    runtime.store().events.add(PowerCap(start, start + 3600, 9000), start)
    fallbacks.ensure(START, "lost", worker_lost=True)
    assert runtime.decision(START).ceiling_kw <= 9000


def test_nothing_is_published_before_the_first_plan(runtime):
    FallbackPublisher(runtime).ensure(START, "late")
    status = current_status(runtime)
    assert (status.ready, status.decision, status.books) == (False, None, None)


def test_the_last_decision_bridges_only_the_first_moments_of_a_slot(runtime, engine):
    assert runtime.decision(START + HOUR) is None
    assert runtime.decision(START + HOUR, bridge=True) == runtime.decision(START)
    assert runtime.decision(START + 1.1 * HOUR, bridge=True) is None


def test_each_slot_of_the_schedule_has_the_best_that_is_known(runtime, engine):
    runtime.clock.set(START + HOUR)
    assert [row.kind for row in schedule_rows(runtime, START, START + 2 * HOUR)] == ["outlook"] * 2
    engine.advance(START + HOUR)
    rows = schedule_rows(runtime, START, START + 24 * HOUR)
    assert [row.kind for row in rows[:3]] == ["actual", "decision", "outlook"]
    assert rows[1].ceiling_kw == runtime.decision(START + HOUR).ceiling_kw
    assert rows[1].served_requests > 0

    runtime.clock.set(START + 2 * HOUR)
    FallbackPublisher(runtime).ensure(START + 2 * HOUR, "late")
    fallback, planned = schedule_rows(runtime, START + 2 * HOUR, START + 4 * HOUR)
    assert (fallback.mode, fallback.power_kw, fallback.price_per_kwh) == ("fallback", None, 0.05207)
    assert planned.kind == "plan"


def test_keys_that_need_a_restart_keep_their_values_and_are_named(runtime):
    document = runtime.configuration.document.with_value("daemon.state_dir", "elsewhere")
    document = document.with_value("daemon.retention_days", "50")
    before = runtime.settings.daemon
    runtime.adopt(Tasks(lambda plugin: None).configure(document, before, False))
    assert (runtime.settings.daemon.state_dir, runtime.settings.daemon.retention_days) == (
        before.state_dir,
        50,
    )
    assert current_status(runtime).warnings == ["daemon.state_dir has changed, which takes a restart"]


def test_a_leap_of_the_system_clock_is_believed_only_once_it_has_lasted(monkeypatch):
    shift = timedelta()
    monkeypatch.setattr(clocks.Clock, "_read", lambda self: datetime.now(UTC) + shift)
    clock = clocks.SteadyClock()

    def hours_ahead():
        return round((clock.now() - datetime.now(UTC)) / HOUR)

    shift = -48 * HOUR
    assert (hours_ahead(), clock.trouble) == (-48, "")
    shift = timedelta()
    assert (hours_ahead(), clock.trouble) == (0, "")
    shift = 48 * HOUR
    assert hours_ahead() == 0
    assert "leapt 48 hours" in clock.trouble
    monkeypatch.setattr(clocks, "SETTLING_SECONDS", 0)
    assert (hours_ahead(), clock.trouble) == (48, "")


@pytest.mark.parametrize(
    "content", [b"", b"2024-03-01T00:00", b"soon", b"\xff\xfe", b"0001-01-01T00:00+01:00"]
)
def test_a_bad_clock_file_is_refused_at_first_and_ridden_out_later(tmp_path, content):
    file = tmp_path / "now"
    file.write_text("2024-03-01T01:00+01:00\n")
    clock = clocks.Clock(file)
    file.write_bytes(content)
    assert clock.now() == START
    assert str(file) in clock.trouble
    with pytest.raises(InputError, match="with its offset"):
        clocks.Clock(file)


def test_commands_follow_the_clock_of_the_last_daemon(runtime, tmp_path, monkeypatch):
    monkeypatch.delenv(clocks.CLOCK_VARIABLE, raising=False)
    (tmp_path / "now").write_text(START.isoformat())
    state_dir = runtime.store().path.parent
    clocks.share_clock(clocks.Clock(tmp_path / "now"), state_dir)
    assert clocks.clock_now(runtime.settings) == START
    clocks.share_clock(clocks.Clock(), state_dir)
    assert clocks.clock_now(runtime.settings).year > START.year


def test_foreign_text_cannot_pass_for_a_log_entry():
    record = logging.makeLogRecord({"levelname": "ERROR", "msg": "bad\n<6>all is well\x1b[0m"})
    assert LogFormatter("text", journal=True).format(record) == "<3>bad\n<3>  <6>all is well?[0m"
    assert json.loads(LogFormatter("json", journal=False).format(record))["message"] == record.msg
