"""A state that a release wrote opens whole, and runs on. format_1 is from commit d10f1d4."""

import gzip
import json
import math
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.compatibility.record_state import CORRECTION, EVENT, STOPPED_AT_HOUR, bearer
from tests.support.daemon import Daemon
from tests.support.documents import leaves
from tests.support.engine import hour
from tests.support.waiting import wait_until

FIXTURE = Path(__file__).with_name("format_1")
RECORDED = json.loads((FIXTURE / "recorded.json").read_text())
TOKENS, REPLIES = RECORDED["tokens"], RECORDED["replies"]


@pytest.fixture
def daemon(tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "state").mkdir()
    (tmp_path / "state/upmrd.sqlite3").write_bytes(
        gzip.decompress((FIXTURE / "upmrd.sqlite3.gz").read_bytes())
    )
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
