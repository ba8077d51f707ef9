"""Starting, refusing to start, reloading and stopping."""

import json
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from tests.support.daemon import Daemon
from tests.support.faults import OPERATOR, TOKEN, has_ended, mood, moody_config
from tests.support.site import LOSSES, configured, tenants
from tests.support.waiting import wait_until
from upmrd.config.settings import DaemonSettings
from upmrd.model.errors import UpmrdError
from upmrd.records.plan import PlanSummary
from upmrd.service.locks import listen_on
from upmrd.store.database import FILE_NAME
from upmrd.store.store import Store


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("process")
    with Daemon(folder, moody_config(folder), environment={"WATCHDOG_USEC": "600000"}) as daemon:
        yield daemon


def test_it_says_where_to_look_and_tells_systemd_that_it_is_ready_and_alive(daemon):
    assert f"{daemon.url}/" in daemon.log
    assert "rehearsal" in daemon.get("/api/v1/status").json()["warnings"][0]
    assert "READY=1" in daemon.notices
    pings = daemon.notices.count("WATCHDOG=1")
    wait_until(lambda: daemon.notices.count("WATCHDOG=1") > pings + 1)


def test_the_main_process_loads_no_solver(daemon):
    def has_solver(process):
        return any("highspy" in Path(mapped.path).parts for mapped in process.memory_maps())

    assert has_solver(daemon.children()[0])
    assert not has_solver(psutil.Process(daemon.process.pid))


def test_a_second_daemon_is_refused(daemon):
    second = daemon.command("run")
    assert second.returncode == 1
    assert f"another upmrd daemon is already using {daemon.state_dir}" in second.stderr
    assert daemon.get("/readyz").status_code == 200


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as held:
        listen = f"127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(UpmrdError, match=f"daemon.listen: {listen} is already in use"):
            listen_on(DaemonSettings(listen=listen))


def test_a_backup_of_a_running_daemon_can_be_restored(daemon, tmp_path):
    assert daemon.command("backup", tmp_path / FILE_NAME).returncode == 0
    with closing(Store(tmp_path)) as restored:
        assert restored.cycles.plan_at(daemon.now.timestamp()).record == PlanSummary(
            **daemon.get("/api/v1/plan").json()
        )


def test_a_reload_keeps_the_old_configuration_until_the_new_one_is_good(daemon):
    config, plan = daemon.config.read_text(), daemon.get("/api/v1/plan").json()
    heard, new_token = len(daemon.notices), "another-token-for-tests"

    def accepts(headers):
        return daemon.request("DELETE", "/api/v1/events/99", headers).status_code == 404

    daemon.reload(config.replace("pue = 1.2", "pue = 0").replace("seed = 0", "sead = 0"))
    (problem,) = daemon.get("/readyz").json()["problems"]
    assert all(word in problem for word in ("rejected", "site.pue", "workload.sead"))
    assert any(notice.startswith("RELOADING=1\nMONOTONIC_USEC=") for notice in daemon.notices[heard:])

    with mood(daemon.folder, "negative", file="other"):
        daemon.reload(config.replace('mood = "mood"', 'mood = "other"').replace(TOKEN, new_token))
    assert "values must be from 0" in daemon.get("/readyz").json()["problems"][0]
    assert accepts(OPERATOR)

    changed = {"operator_token": new_token, "log_format": "json"}
    daemon.reload(configured(config, daemon=changed, tenants=tenants(LOSSES | {"batch": 0.03})))
    assert daemon.get("/readyz").json()["problems"] == []
    assert accepts({"Authorization": f"Bearer {new_token}"})
    assert not accepts(OPERATOR)
    assert daemon.get("/api/v1/plan").json() == plan
    daemon.move(hours=1)
    assert json.loads(daemon.log.splitlines()[-1])["message"].startswith(f"slot {daemon.now.isoformat()}")
    assert TOKEN not in daemon.log
    assert new_token not in daemon.log


def test_bad_configuration_exits_2_with_every_fault_and_creates_nothing(tmp_path):
    config = configured(site={"pue": 0}, tariff=[{"source": "scge"}])
    with closing(Daemon(tmp_path, config)) as daemon:
        refused = daemon.command("run")
    assert refused.returncode == 2
    assert "site.pue" in refused.stderr
    assert "tariff.1.source" in refused.stderr
    assert not daemon.state_dir.exists()


def test_before_the_first_plan_bad_input_exits_2_but_an_outage_is_waited_out(tmp_path):
    with closing(Daemon(tmp_path, moody_config(tmp_path))) as daemon:
        Store(daemon.state_dir).close()
        before = (daemon.state_dir / FILE_NAME).read_bytes()
        with mood(tmp_path, "negative"):
            assert daemon.start(wait=False).process.wait(60) == 2
        assert "error: plugin moody" in daemon.log
        assert "Traceback" not in daemon.log
        assert "READY=1" not in daemon.notices
        assert (daemon.state_dir / FILE_NAME).read_bytes() == before

        with mood(tmp_path, "raise"):
            daemon.start()
            assert daemon.get("/healthz").status_code == 200
            assert daemon.get("/readyz").status_code == 503
        wait_until(lambda: daemon.get("/readyz").json() == {"ready": True, "problems": []})

        with mood(tmp_path, "spin"):
            daemon.set_clock("2024-03-01T01:00Z")
            wait_until((tmp_path / "mood.begun").exists)
            (worker,) = daemon.children()
            daemon.kill()
            wait_until(lambda: has_ended(worker), "a spinning worker to die with its parent", 10)

        with mood(tmp_path, "negative"):
            answer = daemon.start().get("/readyz")
            assert answer.status_code == 200
            assert "values must be from 0" in answer.text

        assert daemon.stop() == 0
        (tmp_path / FILE_NAME).write_bytes((daemon.state_dir / FILE_NAME).read_bytes())
        with closing(Store(tmp_path)) as without_log:
            assert without_log.slots.decision_at(daemon.now.timestamp()).mode == "fallback"


def test_a_newer_database_is_refused_and_left_alone(tmp_path):
    with closing(Daemon(tmp_path)) as daemon:
        Store(daemon.state_dir).close()
        with closing(sqlite3.connect(daemon.state_dir / FILE_NAME)) as connection:
            connection.execute("PRAGMA user_version = 99")
        before = (daemon.state_dir / FILE_NAME).read_bytes()
        refused = daemon.command("run")
    assert refused.returncode == 1
    assert "from a newer upmrd" in refused.stderr
    assert (daemon.state_dir / FILE_NAME).read_bytes() == before


def test_sigterm_does_not_wait_for_a_solve(tmp_path):
    config = configured(cycle={"days": 92, "slot_minutes": 5}, pricing={"max_deadline_hours": 48})
    with closing(Daemon(tmp_path, config, at="2024-01-01T00:00Z")) as daemon:
        daemon.start(wait=False).wait_for_notice("STATUS=Starting")
        (worker,) = daemon.children()
        begun = worker.cpu_times().user
        wait_until(lambda: worker.cpu_times().user > begun + 2)
        assert daemon.get("/metrics").status_code == 200
        assert daemon.get("/readyz").status_code == 503
        assert daemon.stop() == 0
        assert has_ended(worker)
        wait_until(lambda: daemon.notices[-1] == "STOPPING=1")
        with daemon.store() as store:
            assert not store.cycles.has_plan_at(daemon.now.timestamp())
        assert "error" not in daemon.log
