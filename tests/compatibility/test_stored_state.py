"""A state that a release wrote opens whole, and runs on. format_1 is from commit d10f1d4."""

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
from tests.support.waiting import wait_until
from upmrd.service.locks import lock_state_dir

FIXTURE = Path(__file__).with_name("format_1")
RECORDED = json.loads((FIXTURE / "recorded.json").read_text())
TOKENS, REPLIES = RECORDED["tokens"], RECORDED["replies"]


def copy_fixture(folder):
    shutil.copytree(FIXTURE, folder, dirs_exist_ok=True)
    (folder / "state").mkdir()
    (folder / "state/upmrd.sqlite3").write_bytes(gzip.decompress((FIXTURE / "upmrd.sqlite3.gz").read_bytes()))


@pytest.fixture
def daemon(tmp_path):
    copy_fixture(tmp_path)
    with Daemon(tmp_path, config=None, at=hour(STOPPED_AT_HOUR + 0.5)) as daemon:
        yield daemon


def ask(daemon, route, token="operator", method="GET", **options):
    return daemon.request(method, f"/api/v1/{route}", bearer(TOKENS[token]), **options)


def assert_holds(reply, recorded):
    """Keys may have been added since."""
    now, before = leaves(reply), leaves(recorded)
    assert {path: now.get(path, "missing") for path in before} == before


def test_everything_stored_is_served_as_the_release_served_it(daemon):
    for route, recorded in REPLIES.items():
        assert_holds(ask(daemon, route).json(), recorded)
    assert ask(daemon, "declaration", "batch").json()["deadline_hours"] == 5
    assert ask(daemon, "declaration", "revoked").status_code == 401
    again = ask(daemon, "corrections", method="POST", json=CORRECTION)
    assert (again.status_code, again.json()["entry"]) == (200, 2)
    for name in ("plan", "decision"):
        wait_until((exported := daemon.folder / f"out/{name}.json").exists, "the outbox to be delivered")
        assert_holds(json.loads(exported.read_text()), REPLIES[name])


def test_the_open_cycle_runs_on_to_its_settlement(daemon):
    waiting = REPLIES["books/2024-05-07"]["backlog_requests"]
    assert waiting > 10_000
    for count in range(STOPPED_AT_HOUR + 1, 49):
        daemon.move(hour(count))
    assert daemon.get("/readyz", headers=bearer(TOKENS["operator"])).json() == {"ready": True, "problems": []}

    load = pd.read_csv(FIXTURE / "load.csv", index_col=0, parse_dates=True)[hour(24) : hour(47)]
    units, factor = load / 10_000, REPLIES["card"]["current"]["reward_factor"]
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
    assert_holds(ask(daemon, "books/2024-05-06").json(), REPLIES["books/2024-05-06"])
    assert_holds(ask(daemon, "statements?at=2024-05-06").json(), REPLIES["statements"])


def test_a_card_from_before_keeps_its_terms(daemon):
    factor = REPLIES["card"]["current"]["reward_factor"]
    reply = ask(daemon, "declaration", "batch", "PUT", json={"deadline_hours": 1.5}).json()
    assert (reply["earns"]["deadline_hours"], reply["repriced"]) == (1.5, None)
    assert ask(daemon, "card").json()["current"]["conditions"] == []
    daemon.move(hour(48))
    units = (
        pd.read_csv(FIXTURE / "load.csv", index_col=0, parse_dates=True)["batch"][hour(24) : hour(47)]
        / 10_000
    )
    earned = (
        math.log(5) * units[:6].sum() + math.log(6) * units[6:20].sum() + math.log(2.5) * units[20:].sum()
    )
    (entry,) = ask(daemon, "statements?at=2024-05-07", "batch").json()["entries"]
    assert float(entry["reward"]) == pytest.approx(factor * earned, abs=0.0051)


def test_only_slots_booked_since_the_upgrade_are_revised(daemon):
    daemon.move(hour(48))
    load = pd.read_csv(FIXTURE / "load.csv", index_col=0, parse_dates=True)
    load.loc[[hour(10), hour(30), hour(45)], "web"] += 10_000
    load.to_csv(daemon.folder / "load.csv")
    daemon.move(hour(54))
    assert_holds(ask(daemon, "books/2024-05-06").json(), REPLIES["books/2024-05-06"])
    assert ask(daemon, "statements?at=2024-05-06").json()["totals"] == REPLIES["statements"]["totals"]
    assert (
        ask(daemon, "statements?at=2024-05-07").json()["totals"][0]["corrections"]["usage_charge"] == "30.00"
    )


def dump(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA user_version").fetchone(), list(database.iterdump())


def test_the_old_file_is_kept_for_going_back(daemon, tmp_path):
    (tmp_path / "original").write_bytes(gzip.decompress((FIXTURE / "upmrd.sqlite3.gz").read_bytes()))
    assert dump(daemon.state_dir / "upmrd.format-1.sqlite3") == dump(tmp_path / "original")
    assert dump(daemon.state_dir / "upmrd.sqlite3")[0] == (2,)


def test_a_command_does_not_migrate_under_a_daemon_of_the_release_before(tmp_path):
    copy_fixture(tmp_path)
    command = [UPMRD, "token", "list", "--config", tmp_path / "config.toml"]
    with lock_state_dir(tmp_path / "state"):
        refused = subprocess.run(command, capture_output=True, text=True)
    assert (refused.returncode, dump(tmp_path / "state/upmrd.sqlite3")[0]) == (1, (1,))
    assert "restart it to finish the upgrade" in refused.stderr
    assert "batch" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
