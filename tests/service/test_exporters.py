"""The outbox of a real daemon, with a real webhook receiver."""

import shutil
from contextlib import closing
from dataclasses import replace
from decimal import Decimal

import pytest

from tests.support import records
from tests.support.daemon import Daemon
from tests.support.engine import hour
from tests.support.faults import mood, moody_config
from tests.support.loopback import Answer, Loopback
from tests.support.plant import Plant, engine_of, plant_config
from tests.support.runtime import running_timers
from tests.support.site import SITE, configured
from tests.support.waiting import wait_until
from upmrd.service.exporters import ExportLoop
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
            assert {event["key"] for event in refused if event["kind"] == "plan"} == {refused[0]["key"]}

            receiver.script, receiver.requests = [Answer()], []
            (tmp_path / "sulk.begun").unlink(missing_ok=True)
            daemon.start()
            wait_until((tmp_path / "sulk.begun").exists)
            wait_until(lambda: len(receiver.requests) == 2)
            daemon.move(hours=1)
            wait_until(lambda: len(receiver.requests) == 3)
            events = [request.json() for request in receiver.requests]
            *decisions, plan = sorted(events, key=lambda event: event["kind"])
            assert plan | {"sequence": 0} == refused[0] | {"sequence": 0}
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
            export = ExportLoop(runtime, timers, "sulky")
            wait_until(lambda: runtime.health.exporters["sulky"].failed)
            assert runtime.health.sources["sulky"].error == "plugin sulky: its process exited with status 7"
        wait_until(lambda: runtime.health.exporters["sulky"].delivered)
        export.stop()
        assert runtime.health.exporters["sulky"] == Deliveries(delivered=1, failed=1)
        assert runtime.health.sources["sulky"].up
        assert runtime.store().outbox.queue_of("sulky", 0) == []


class Receiver(Loopback):
    """Acts on events as the manual says, unless `refusal` has an answer to them."""

    def __init__(self, refusal=lambda request: None):
        super().__init__(lambda request: refusal(request) or self._act(request.json()))
        self.acted_on = []

    def _act(self, event):
        if event["sequence"] > max((one["sequence"] for one in self.acted_on), default=0):
            self.acted_on.append(event)
        return Answer()

    def config(self, site=SITE, more=""):
        return f'{site}[[exporters]]\nname = "webhook"\nurl = "{self.url}"\nsecret = "{SECRET}"\n{more}'

    def wait_for_decision(self, daemon):
        wait_until(lambda: daemon.now.isoformat() in [one["data"].get("start") for one in self.acted_on])

    def kinds(self):
        return [event["kind"] for event in self.acted_on]


def test_a_receiver_that_refuses_large_bodies_gets_every_decision_and_then_the_plan_without_rows(tmp_path):
    site = configured(cycle={"days": 30, "slot_minutes": 15})
    with (
        Receiver(lambda request: len(request.body) > 2**20 and Answer(status=413)) as receiver,
        Daemon(tmp_path, receiver.config(site)) as daemon,
    ):
        for _ in range(3):
            receiver.wait_for_decision(daemon)
            daemon.move(minutes=15)
        receiver.wait_for_decision(daemon)
        assert receiver.kinds() == ["decision"] * 4
        assert "webhook is down" in daemon.get("/readyz").text
        assert daemon.log.count("set with_rows = false") == 1
        assert "recovered: exporter" not in daemon.log

        daemon.reload(receiver.config(site, "with_rows = false"))
        wait_until(lambda: receiver.kinds()[-1] == "plan")
        assert receiver.acted_on[-1]["rows"] == []
        assert receiver.acted_on[-1]["data"] == daemon.get("/api/v1/plan").json()


def test_a_plan_that_hangs_is_broken_off_for_each_decision(tmp_path):
    with Receiver(lambda request: request.json()["kind"] == "plan" and Answer(fault="stall")) as receiver:
        config = receiver.config(configured(plugins={"timeout_seconds": 600}), "timeout_seconds = 600")
        with Daemon(tmp_path, config) as daemon:
            receiver.wait_for_decision(daemon)
            wait_until(lambda: len(receiver.requests) > 2, "the plan's retry")
            daemon.move(hours=1)
            receiver.wait_for_decision(daemon)
            assert "a slow plan was broken off" in daemon.log


@pytest.mark.parametrize("kind", ["plan", "decision"])
def test_an_exporter_gets_only_the_kinds_that_it_chose(tmp_path, kind):
    with (
        Receiver() as receiver,
        Daemon(tmp_path, receiver.config(more=f'event_kinds = ["{kind}"]')) as daemon,
    ):
        with daemon.store() as store:
            wait_until(lambda: receiver.acted_on and not store.outbox.waiting(0))
        assert [request.json()["kind"] for request in receiver.requests] == [kind]


@pytest.mark.parametrize("has_backup", [True, False])
def test_the_first_decision_after_a_restore_or_on_a_new_state_is_acted_on(tmp_path, has_backup):
    with Receiver() as receiver, Daemon(tmp_path, receiver.config()) as daemon:
        assert daemon.command("backup", tmp_path / "backup").returncode == 0
        for _ in range(3):
            daemon.move(hours=1)
            receiver.wait_for_decision(daemon)
        daemon.stop()
        for file in daemon.state_dir.glob("upmrd.sqlite3*"):
            file.unlink()
        if has_backup:
            shutil.copy(tmp_path / "backup", daemon.state_dir / "upmrd.sqlite3")
        daemon.restart("2024-03-01T04:00Z")
        receiver.wait_for_decision(daemon)


def test_every_statement_takes_effect_once_through_refusals_a_kill_and_a_new_receiver(tmp_path):
    def taking(request):
        """It takes the second statement, but its answer is lost. Then it refuses them for a while."""
        if (event := request.json())["kind"] == "statement":
            if len(billed) >= 2 and not (tmp_path / "mended").exists():
                return Answer(status=503)
            if event["key"] not in billed and len(billed) == 1:
                billed[event["key"]] = event
                return Answer(fault="hang up")
            billed.setdefault(event["key"], event)
        return Answer()

    def kinds():
        return [request.json()["kind"] for request in receiver.requests]

    plant, billed, files = Plant(tmp_path), {}, {"name": "files", "path": "out"}
    with engine_of(plant, plant_config()) as engine:
        plant.operate(engine, 0, 47)
    with Loopback(taking) as receiver:
        hook = {
            "name": "webhook",
            "url": receiver.url,
            "secret": SECRET,
            "event_kinds": ["statement", "decision"],
        }
        plant.publish(48)
        with Daemon(tmp_path, plant_config(exporters=[hook, files]), at=hour(48)) as daemon:
            wait_until(lambda: len(billed) == 2)
            decisions = kinds().count("decision")
            plant.load.loc[hour(45), "batch"] += 5000
            plant.publish(49)
            daemon.move(hour(49))
            wait_until(lambda: kinds().count("decision") > decisions)
            wait_until(lambda: 'pending_events{exporter="webhook"} 3.0' in daemon.get("/metrics").text)
            assert not (tmp_path / "out/statements").exists()
            daemon.kill()
            (tmp_path / "mended").touch()
            daemon.config.write_text(plant_config(exporters=[hook, files | {"event_kinds": ["statement"]}]))
            daemon.start()
            asked = "--at", "2024-05-06", "--reward", "2", "--reason", "Goodwill", "--key", "a"
            assert daemon.command("statements", "correct", "web", *asked).returncode == 0
            wait_until(
                lambda: len(billed) == len(list(tmp_path.glob("out/statements/2024-05-06/*.json"))) == 5
            )
            statements = daemon.get("/api/v1/statements?at=2024-05-06").json()
            focus = daemon.command("statements", "--at", "2024-05-06", "--focus").stdout
    assert [event["data"] for event in billed.values()] == statements["entries"]
    costs = [row["BilledCost"] for event in billed.values() for row in event["rows"]]
    assert costs == [line.split(",")[0] for line in focus.splitlines()[1:]]
    written = (one.read_text().splitlines()[1:] for one in tmp_path.glob("out/statements/*/*.csv"))
    assert sorted(line.split(",")[0] for lines in written for line in lines) == sorted(costs)
    assert str(sum(map(Decimal, costs))) == statements["totals"][0]["corrected"]["amount_due"]
    assert [request.json()["key"] for request in receiver.requests].count(next(iter(billed))) == 1
