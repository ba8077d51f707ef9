import threading
import time
from contextlib import contextmanager
from datetime import timedelta
from types import SimpleNamespace

from tests.support.runtime import HOUR, START, running_timers
from tests.support.waiting import wait_until
from upmrd.service import clock_watch, timers, update_timer
from upmrd.service.fallback import FallbackPublisher


@contextmanager
def timed(runtime, work=lambda: True, watched=True):
    """Yields the timer, its watch, and the instants for which an update has begun."""
    runs = []

    def update():
        runs.append(now := runtime.now())
        return now, work()

    with running_timers() as running:
        timer = update_timer.UpdateTimer(runtime, running, update, FallbackPublisher(runtime))
        watch = clock_watch.ClockWatch(runtime.clock, running, timer)
        timer.start()
        if watched:
            watch.start()
        try:
            wait_until(lambda: runs)
            yield timer, watch, runs
        finally:
            watch.stop()


def test_the_timers_alone_run_the_update_once_on_the_boundary(runtime):
    runtime.clock.set(START - timedelta(seconds=1))
    with timed(runtime, watched=False) as (_, _, runs):
        wait_until(lambda: runs[-1] >= START, seconds=20)
    assert [run >= START for run in runs] == [False, True]


def test_jumps_of_the_clock_either_way_run_the_update(runtime):
    with timed(runtime) as (_, _, runs):
        for hours in (5, -5000, 1):
            runtime.clock.set(target := START + hours * HOUR)
            wait_until(lambda target=target: target <= runs[-1] < target + HOUR, seconds=20)


def test_a_wake_during_a_run_brings_one_more(runtime):
    may_end = threading.Event()
    with timed(runtime, may_end.wait) as (timer, _, runs):
        for _ in range(5):
            timer.wake()
        may_end.set()
        wait_until(lambda: len(runs) == 2, seconds=20)
    assert len(runs) == 2


def test_failures_are_retried_at_growing_intervals(runtime, monkeypatch):
    assert [timers.back_off(count, 300) for count in (1, 2, 3, 9, 5000)] == [2, 4, 8, 300, 300]
    monkeypatch.setattr(timers, "FIRST_RETRY_SECONDS", 0.05)
    with timed(runtime, lambda: False) as (_, _, runs):
        wait_until(lambda: len(runs) >= 4, seconds=20)
    assert runs[3] - runs[2] >= timedelta(seconds=0.19)


def test_a_slot_falls_back_while_the_update_is_busy_and_the_late_decision_replaces_it(
    runtime, engine, monkeypatch
):
    monkeypatch.setattr(update_timer, "DECISION_GRACE_SECONDS", 0.1)
    may_end, stored = threading.Event(), runtime.store().slots
    with timed(runtime, may_end.wait):
        runtime.clock.set(START + HOUR)
        try:
            decision = wait_until(lambda: stored.decision_at((START + HOUR).timestamp()), seconds=20)
        finally:
            may_end.set()
    assert decision.mode == "fallback"
    engine.advance(START + HOUR)
    assert runtime.decision(START + HOUR).mode == "optimised"


def test_a_slot_that_the_clock_jumps_into_gets_its_own_time_to_be_decided(runtime, engine, monkeypatch):
    monkeypatch.setattr(update_timer, "DECISION_GRACE_SECONDS", 0)
    monkeypatch.setattr(update_timer, "_POLL_SECONDS", 0.01)
    may_end, polls = threading.Event(), set()
    with timed(runtime, may_end.wait, watched=False) as (timer, _, _):
        runtime.clock.set(START + 1.5 * HOUR)
        wait_until(lambda: polls.add(timer.polled_at) or len(polls) > 10)
        decision = runtime.decision(START + 1.5 * HOUR)
        may_end.set()
    assert decision is None


def test_an_update_that_raises_is_logged_and_tried_again(runtime, monkeypatch, caplog):
    monkeypatch.setattr(timers, "FIRST_RETRY_SECONDS", 0.05)
    with timed(runtime, lambda: 1 / 0) as (_, _, runs):
        wait_until(lambda: len(runs) >= 2)
    assert "the update failed, which is a fault in upmrd" in caplog.messages


def test_timers_are_brought_forward_when_the_systems_clock_is_set_back(runtime, monkeypatch):
    with timed(runtime) as (timer, _, _):
        fired, true_time = threading.Event(), time.time
        timer._timers.set("test", fired.set, thread="test", after=7200)
        set_back = SimpleNamespace(time=lambda: true_time() - 7200, monotonic=time.monotonic)
        monkeypatch.setattr(clock_watch, "time", set_back)
        wait_until(fired.is_set)


def test_stalled_timers_are_noticed_and_so_is_their_recovery(runtime, monkeypatch, caplog):
    may_end = threading.Event()
    with timed(runtime) as (timer, watch, _):
        assert not watch.stalled
        monkeypatch.setattr(clock_watch, "STALLED_SECONDS", 2)
        timer._timers.set("test", may_end.wait, thread="store")
        try:
            wait_until(lambda: "timers have stalled" in caplog.text)
            assert watch.stalled
        finally:
            may_end.set()
        wait_until(lambda: not watch.stalled)
