"""A tenant of two pools, through the API, the pages and the commands."""

import csv
import io
import json
from contextlib import ExitStack, closing

import pytest

from tests.support.api import OPERATOR, START, Site, command, write_config
from tests.support.campus import steady_weather
from tests.support.site import configured
from upmrd.service.clock import share_clock
from upmrd.service.runtime import Runtime

DECLARATION = "/api/v1/declaration"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """`batch` uses both pools and has declared in one. `reports` uses only `gpu`. A cycle is settled."""
    config = write_config(folder := tmp_path_factory.mktemp("pools"), tenants={"web": None, "batch": 0.01})
    config.write_text(configured(config.read_text(), **steady_weather(folder, "2026-02-20", 20)))
    (folder / "now").write_text(START.isoformat())
    with closing(Runtime.from_file(config, folder / "now")) as runtime, ExitStack() as stack:
        site = Site(config, runtime, stack)
        share_clock(runtime.clock, runtime.settings.daemon.state_dir)
        site.tenant("batch").put(f"{DECLARATION}?pool=gpu", json={"deadline_hours": 6}).raise_for_status()
        site.run(0, 17, 18, 19, 36.5)
        yield site


def test_a_declaration_is_for_one_pool_and_is_never_guessed(site):
    batch = site.tenant("batch")
    hours = {
        pool: batch.get(f"{DECLARATION}?pool={pool}").json()["deadline_hours"] for pool in ("default", "gpu")
    }
    assert hours == {"default": None, "gpu": 6}
    refused = batch.put(DECLARATION, json={"deadline_hours": 1})
    assert (refused.status_code, "default or gpu" in refused.text) == (400, True)
    assert site.tenant("reports").get(DECLARATION).json()["pool"] == "gpu"
    assert site.tenant("reports").get(f"{DECLARATION}?pool=default").status_code == 404
    assert (
        json.loads(command(site.config, "declare", "batch", "--pool", "gpu", "--json").stdout)[
            "deadline_hours"
        ]
        == 6
    )


def test_only_the_pool_with_the_declaration_has_a_limit_and_a_reward(site):
    batch = site.tenant("batch")
    limits = [batch.get(f"/api/v1/limit?pool={pool}").json()["machines"] for pool in ("default", "gpu")]
    assert [one is None for one in limits] == [True, False]
    (entry,) = batch.get("/api/v1/statements").json()["entries"]
    assert entry["pools"]["default"]["reward"] == "0.00"
    assert entry["pools"]["gpu"]["reward"] == entry["reward"] != "0.00"


def test_the_csv_has_a_row_for_each_pool_and_they_add_up_to_the_books(site):
    rows = list(
        csv.DictReader(io.StringIO(site.operator.get("/api/v1/statements.csv").content.decode("utf-8-sig")))
    )
    totals = site.operator.get("/api/v1/books/2026-03-02").json()["totals"]
    assert [(row["tenant"], row["pool"]) for row in rows if row["tenant"] != "web"] == [
        ("batch", "default"),
        ("batch", "gpu"),
        ("reports", "gpu"),
    ]
    for column, key in (("usage_charge", "revenue"), ("reward", "reward"), ("carbon_kg", "carbon_kg")):
        assert sum(float(row[column]) for row in rows) == pytest.approx(totals[key])


def test_the_schedule_stays_flat(site):
    rows = site.operator.get("/api/v1/schedule").json()
    assert not any(isinstance(value, dict | list) for row in rows for value in row.values())
    assert all(
        row["gpu.arrived_requests"] < row["default.arrived_requests"] == row["arrived_requests"]
        for row in rows
    )


def test_both_pages_show_the_pools_and_the_carbon(site):
    kg = site.operator.get("/api/v1/books/2026-03-03").json()["totals"]["carbon_kg"]
    page = site.holding(OPERATOR).get("/").text
    assert [one in page for one in ("Carbon so far", f"{kg:,.0f}", "Load of pool gpu")] == [True] * 3
    token = site.store.tokens.create("batch", 0)[1]
    client = site.holding(None)
    own = client.post("/tenant", data={"do": "sign-in", "token": token}, follow_redirects=True).text
    assert ("in pool gpu" in own, "in pool default" in own, "arbon" in own, "reports" in own) == (
        True,
        True,
        True,
        False,
    )
