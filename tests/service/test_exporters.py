"""The outbox of a real daemon, with a real webhook receiver."""

from contextlib import closing
from dataclasses import replace

from tests.support import records
from tests.support.daemon import Daemon
from tests.support.faults import mood, moody_config
from tests.support.loopback import Answer, Loopback
from tests.support.runtime import running_timers
from tests.support.waiting import wait_until
from upmrd.service.exporters import ExportJob
from upmrd.service.health import Deliveries
from upmrd.service.runtime import Runtime

SECRET = "a-signing-secret-for-tests"


def test_events_survive_a_restart_in_order_and_a_stuck_exporter_holds_up_nothing(tmp_path):
    with Loopback(Answer(status=503)) as receiver, mood(tmp_path, "spin", file="sulk"):
        config = moody_config(tmp_path, plugin_seconds=600) + (
            '[[exporters]]\nname = "sulky"\nmood = "sulk"\n'
            f'[[exporters]]\nname = "webhook"\nurl = "{receiver.url}/hook"\nsecret = "{SECRET}"\n'
        )
        with Daemon(tmp_path, config) as daemon:
            wait_until(lambda: len(receiver.requests) >= 2, "a retry")
            assert "webhook is down" in daemon.get("/readyz").text
            daemon.move(hours=1)
            daemon.kill()
            refused = [request.json() for request in receiver.requests]
            assert {(event["kind"], event["key"]) for event in refused} == {("plan", refused[0]["key"])}

            receiver.script, receiver.requests = [Answer()], []
            (tmp_path / "sulk.begun").unlink(missing_ok=True)
            daemon.start()
            wait_until((tmp_path / "sulk.begun").exists)
            wait_until(lambda: len(receiver.requests) == 2)
            daemon.move(hours=1)
            wait_until(lambda: len(receiver.requests) == 3)
            plan, *decisions = events = [request.json() for request in receiver.requests]
            assert plan == refused[0]
            assert plan["data"] == daemon.get("/api/v1/plan").json()
            assert [event["data"]["start"][11:16] for event in decisions] == ["01:00", "02:00"]
            assert events[0]["sequence"] < events[1]["sequence"] < events[2]["sequence"]

            assert SECRET not in daemon.log


def test_an_exporter_that_crashes_is_named_counted_and_tried_again(tmp_path):
    config = moody_config(tmp_path) + '[[exporters]]\nname = "sulky"\nmood = "sulk"\n'
    (tmp_path / "config.toml").write_text(config)
    (tmp_path / "now").write_text("2024-03-01T00:00Z")
    with (
        closing(Runtime.from_file(tmp_path / "config.toml", tmp_path / "now")) as runtime,
        running_timers() as timers,
    ):
        runtime.adopt(replace(runtime.configuration, exporters=("sulky",)))
        runtime.store().outbox.add_plan(["sulky"], records.plan(end=2e9), [], 0)
        with mood(tmp_path, "exit", file="sulk"):
            export = ExportJob(runtime, timers, "sulky")
            wait_until(lambda: runtime.health.exporters["sulky"].failed)
            assert runtime.health.sources["sulky"].error == "plugin sulky: its process exited with status 7"
        wait_until(lambda: runtime.health.exporters["sulky"].delivered)
        export.stop()
        assert runtime.health.exporters["sulky"] == Deliveries(delivered=1, failed=1)
        assert runtime.health.sources["sulky"].up
        assert runtime.store().outbox.next_for("sulky", 0) is None
