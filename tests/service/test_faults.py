"""One real daemon, whose source, worker, disk and clock fail in turn. Each test leaves it healthy."""

import signal
from datetime import timedelta

import pytest

from tests.support.daemon import Daemon
from tests.support.faults import OPERATOR, has_ended, mood, moody_config, no_writes
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    config = moody_config(folder, plugin_seconds=2) + "[solver]\ntimeout_seconds = 5\n"
    with Daemon(folder, config.replace("days = 1", "days = 2")) as daemon:
        yield daemon


@pytest.fixture
def daemon(running):
    card = running.get("/api/v1/card").json()["current"]
    yield running
    running.move(hours=1)
    assert running.get("/readyz").json() == {"ready": True, "problems": []}
    assert running.get("/api/v1/decision").json()["mode"] == "optimised"
    assert running.get("/api/v1/card").json()["current"] == card
    assert len(running.children()) == 1
    assert "Traceback" not in running.log


def assert_degraded(daemon, message, mode="fallback"):
    answer = daemon.get("/readyz")
    assert answer.status_code == 200
    assert any(message in problem for problem in answer.json()["problems"]), answer.text
    assert daemon.get("/api/v1/decision").json()["mode"] == mode
    assert daemon.get("/api/v1/plan").status_code == 200


@pytest.mark.parametrize(
    ("name", "message", "replaced"),
    [
        ("raise", "plugin moody: ConnectionError: the server is away", False),
        ("negative", "values must be from 0", False),
        ("hang", "plugin moody: no answer within 2 s", True),
        ("spin", "plugin moody: no answer within 2 s", True),
        ("crash", "plugin moody: its process was ended by signal 11", True),
    ],
)
def test_a_faulty_source_is_named_and_the_slot_is_still_decided(daemon, name, message, replaced):
    (worker,) = daemon.children()
    with mood(daemon.folder, name):
        daemon.move(hours=1)
        # A worker that can finish its update still has the load that it last read.
        assert_degraded(daemon, message, "fallback" if name in ("spin", "crash") else "optimised")
        assert 'upmrd_source_up{source="moody"} 0' in daemon.get("/metrics").text
        assert has_ended(worker) == replaced


def test_it_retries_within_the_slot_and_replaces_the_fallback(daemon):
    with mood(daemon.folder, "raise"):
        daemon.move(hours=1)
        daemon.move(hours=1)
        daemon.move(hours=1)
        assert_degraded(daemon, "the server is away")
    wait_until(lambda: daemon.get("/api/v1/decision").json()["mode"] == "optimised")
    wait_until(lambda: "recovered" in daemon.log)


def test_a_solver_that_never_answers_is_killed_and_blocks_no_scrape(daemon):
    (worker,), heard = daemon.children(), len(daemon.notices)
    worker.send_signal(signal.SIGSTOP)
    daemon.set_clock(daemon.now + timedelta(hours=1))
    assert daemon.get("/metrics").status_code == 200
    assert not has_ended(worker)
    daemon.wait_for_update(heard)
    assert has_ended(worker)
    assert_degraded(daemon, "the solve did not end within 5 s (solver.timeout_seconds)")


def test_a_fallback_is_served_from_memory_while_nothing_can_be_written(daemon):
    with no_writes(daemon):
        daemon.move(hours=1)
        assert_degraded(daemon, "check the disk's free space")
        assert daemon.get("/api/v1/decision").json()["start"] == daemon.now.isoformat()
        with daemon.store() as store:
            assert store.slots.decision_at(daemon.now.timestamp()) is None


def test_a_clock_set_back_rewrites_nothing_and_replays_no_setpoint(daemon):
    earlier = daemon.now
    daemon.move(hours=1)
    daemon.move(earlier)
    assert_degraded(daemon, "the clock has gone back")
    with daemon.store() as store:
        assert store.slots.decision_at(earlier.timestamp()).mode == "optimised"
    daemon.move(hours=1)


def test_a_leap_far_ahead_that_is_corrected_leaves_no_trace(daemon):
    true_time = daemon.now
    daemon.set_clock("2031-01-01T00:00Z")
    wait_until(lambda: "the clock has leapt" in daemon.get("/readyz").text)
    assert daemon.get("/api/v1/status").json()["now"] == true_time.isoformat()
    daemon.set_clock(true_time)
    with daemon.store() as store:
        assert store.slots.decision_before(2e9).start == true_time.isoformat()


def test_an_event_from_a_command_is_acted_on_within_the_slot(daemon):
    start, end = ((daemon.now + timedelta(hours=step)).isoformat() for step in (0, 1))
    environment, daemon.environment = daemon.environment, daemon.environment.copy()
    del daemon.environment["UPMRD_CLOCK_FILE"]  # The command finds the clock through the state directory.
    entered = daemon.command("event", "add", start, end, 40_000)
    daemon.environment = environment
    assert entered.returncode == 0, entered.stderr
    wait_until(lambda: daemon.get("/api/v1/decision").json()["cap_kw"] == 40_000)


def test_a_cap_is_previewed_in_a_child(daemon):
    start, end = ((daemon.now + timedelta(hours=step)).isoformat() for step in (1, 2))
    body = {"start": start, "end": end, "cap_kw": 100}
    preview = daemon.request("POST", "/api/v1/events/preview", OPERATOR, json=body).json()
    assert not preview["can_be_met"]
    assert 100 < preview["lowest_cap_kw"] <= preview["power_without_event_kw"]
