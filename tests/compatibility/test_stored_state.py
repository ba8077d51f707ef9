"""A state that a release wrote opens whole, and runs on.

Format 1 is d10f1d4's, format 2 80d7872's, and format 3 1f4259c's.
"""

import gzip
import json
import math
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from tests.compatibility.record_state import CORRECTION, EVENT, STOPPED_AT_HOUR, bearer
from tests.support.daemon import Daemon
from tests.support.documents import leaves
from tests.support.engine import hour
from tests.support.programs import UPMRD
from tests.support.scripted import script
from tests.support.waiting import wait_until
from upmrd.service.locks import lock_state_dir

from_format_1 = pytest.mark.parametrize("daemon", [1], indirect=True)


def copy_fixture(folder, name):
    """Returns what the release had served."""
    shutil.copytree(Path(__file__).with_name(name), folder, dirs_exist_ok=True)
    (folder / "state").mkdir()
    for file in ("original", "state/upmrd.sqlite3"):
        (folder / file).write_bytes(gzip.decompress((folder / "upmrd.sqlite3.gz").read_bytes()))
    return json.loads((folder / "recorded.json").read_text())


@pytest.fixture(params=[1, 2, 3])
def daemon(tmp_path, request):
    recorded = copy_fixture(tmp_path, f"format_{request.param}")
    with Daemon(tmp_path, config=None, at=hour(STOPPED_AT_HOUR + 0.5)) as daemon:
        daemon.format, daemon.tokens, daemon.replies = request.param, recorded["tokens"], recorded["replies"]
        yield daemon


def ask(daemon, route, token="operator", method="GET", **options):
    return daemon.request(method, f"/api/v1/{route}", bearer(daemon.tokens[token]), **options)


def assert_holds(reply, recorded):
    """Keys may have been added since."""
    now, before = leaves(reply), leaves(recorded)
    assert {path: now.get(path, "missing") for path in before} == before


def test_everything_stored_is_served_as_the_release_served_it(daemon):
    for route, recorded in daemon.replies.items():
        assert_holds(ask(daemon, route).json(), recorded)
    assert ask(daemon, "declaration", "batch").json()["deadline_hours"] == 5
    assert ask(daemon, "declaration", "revoked").status_code == 401
    again = ask(daemon, "corrections", method="POST", json=CORRECTION)
    assert (again.status_code, again.json()["entry"]) == (200, 2)
    for name in ("plan", "decision"):
        wait_until((exported := daemon.folder / f"out/{name}.json").exists, "the outbox to be delivered")
        assert_holds(json.loads(exported.read_text()), daemon.replies[name])


def test_the_open_cycle_runs_on_to_its_settlement(daemon):
    waiting = daemon.replies["books/2024-05-07"]["backlog_requests"]
    assert waiting > 10_000
    for count in range(STOPPED_AT_HOUR + 1, 49):
        daemon.move(hour(count))
    assert daemon.get("/readyz", headers=bearer(daemon.tokens["operator"])).json() == {
        "ready": True,
        "problems": [],
    }

    load = pd.read_csv(daemon.folder / "load.csv", index_col=0, parse_dates=True)[hour(24) : hour(47)]
    units, factor = load / 10_000, daemon.replies["card"]["current"]["reward_factor"]
    assert factor > 0
    # batch granted 4 hours until 06:00 and 5 from then on; reports granted 3 throughout.
    rewards = {
        "web": 0,
        "batch": factor * (math.log(5) * units["batch"][:6].sum() + math.log(6) * units["batch"][6:].sum()),
        "reports": factor * math.log(4) * units["reports"].sum(),
    }
    entries = ask(daemon, "statements?at=2024-05-07").json()["entries"]
    assert [(one["tenant"], one["late_requests"]) for one in entries] == [(name, 0) for name in rewards]
    for entry, (name, reward) in zip(entries, rewards.items(), strict=True):
        found = float(entry["usage_charge"]), float(entry["reward"])
        assert found == pytest.approx((30 * units[name].sum(), reward), abs=0.0051)

    books = ask(daemon, "books/2024-05-07").json()
    rows = pd.DataFrame(ask(daemon, "schedule?from=2024-05-07&to=2024-05-08").json())
    assert (books["closed"], books["slots"], books["fallback_slots"]) == (True, 24, 0)
    assert books["totals"]["bill"] == pytest.approx(
        0.05207 * rows["grid_kwh"].sum() + 15.59 * rows["grid_kwh"].max()
    )
    since = STOPPED_AT_HOUR - 24
    assert rows["served_requests"][since:].sum() + books["backlog_requests"] == pytest.approx(
        waiting + load[since:].sum().sum()
    )
    assert rows["power_kw"][21] <= EVENT["cap_kw"] < rows["power_kw"][20]
    assert_holds(ask(daemon, "books/2024-05-06").json(), daemon.replies["books/2024-05-06"])
    assert_holds(ask(daemon, "statements?at=2024-05-06").json(), daemon.replies["statements"])


@from_format_1
def test_a_card_from_before_keeps_its_terms(daemon):
    factor = daemon.replies["card"]["current"]["reward_factor"]
    reply = ask(daemon, "declaration", "batch", "PUT", json={"deadline_hours": 1.5}).json()
    assert (reply["earns"]["deadline_hours"], reply["repriced"]) == (1.5, None)
    assert ask(daemon, "card").json()["current"]["conditions"] == []
    daemon.move(hour(48))
    units = (
        pd.read_csv(daemon.folder / "load.csv", index_col=0, parse_dates=True)["batch"][hour(24) : hour(47)]
        / 10_000
    )
    earned = (
        math.log(5) * units[:6].sum() + math.log(6) * units[6:20].sum() + math.log(2.5) * units[20:].sum()
    )
    (entry,) = ask(daemon, "statements?at=2024-05-07", "batch").json()["entries"]
    assert float(entry["reward"]) == pytest.approx(factor * earned, abs=0.0051)


@from_format_1
def test_only_slots_booked_since_the_upgrade_are_revised(daemon):
    daemon.move(hour(48))
    load = pd.read_csv(daemon.folder / "load.csv", index_col=0, parse_dates=True)
    load.loc[[hour(10), hour(30), hour(45)], "web"] += 10_000
    load.to_csv(daemon.folder / "load.csv")
    daemon.move(hour(54))
    assert_holds(ask(daemon, "books/2024-05-06").json(), daemon.replies["books/2024-05-06"])
    assert ask(daemon, "statements?at=2024-05-06").json()["totals"] == daemon.replies["statements"]["totals"]
    assert (
        ask(daemon, "statements?at=2024-05-07").json()["totals"][0]["corrections"]["usage_charge"] == "30.00"
    )


@pytest.mark.parametrize("fixture", ["format_2_jobs", "format_3_jobs"])
def test_a_job_held_before_the_upgrade_is_released_and_paid_on_its_terms(tmp_path, fixture):
    replies = copy_fixture(tmp_path, fixture)["replies"]
    script(tmp_path, json.loads((tmp_path / "jobs.json").read_text()))
    with Daemon(tmp_path, config=None, at=hour(STOPPED_AT_HOUR)) as daemon:
        for route, recorded in replies.items():
            assert_holds(daemon.get(f"/api/v1/{route}").json(), recorded)
        assert replies["jobs"]["count"] == 1
        daemon.move(hour(46))
        wait_until(lambda: "waiting" in (tmp_path / "released.json").read_text())
        daemon.move(hour(48))
        assert daemon.get("/readyz").json()["problems"] == []
        assert_holds(daemon.get("/api/v1/statements?at=2024-05-06").json(), replies["statements"])
        (entry,) = daemon.get("/api/v1/statements?at=2024-05-07&tenant=batch").json()["entries"]
    rate = replies["card"]["current"]["items"][-1]["reward_per_unit"]
    assert (entry["requests"], entry["held_requests"], entry["longest_delay_hours"]) == pytest.approx(
        (78, 6, 4)
    )
    assert 0 < float(entry["reward"]) == pytest.approx(6 * rate, abs=0.005)


def dump(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA user_version").fetchone(), list(database.iterdump())


def test_the_old_file_is_kept_for_going_back(daemon, tmp_path):
    assert dump(daemon.state_dir / f"upmrd.format-{daemon.format}.sqlite3") == dump(tmp_path / "original")
    assert dump(daemon.state_dir / "upmrd.sqlite3")[0] == (6,)


def test_a_command_does_not_migrate_under_a_daemon_of_the_release_before(tmp_path):
    copy_fixture(tmp_path, "format_2")
    command = [UPMRD, "token", "list", "--config", tmp_path / "config.toml"]
    with lock_state_dir(tmp_path / "state"):
        refused = subprocess.run(command, capture_output=True, text=True)
    assert (refused.returncode, dump(tmp_path / "state/upmrd.sqlite3")[0]) == (1, (2,))
    assert "restart it to finish the upgrade" in refused.stderr
    assert "batch" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
