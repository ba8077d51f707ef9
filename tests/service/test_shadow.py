"""A real daemon in shadow mode, beside a site that goes on as it always has."""

import pandas as pd
import pytest

from tests.support.cluster import AT, CONFIG, IDLE_KW, MACHINES, PEAK_KW, bill, first_cycle
from tests.support.daemon import Daemon
from tests.support.site import configured
from tests.support.waiting import wait_until

TOKEN = "operator-0123456789abcdef"
OPERATOR = {"Authorization": f"Bearer {TOKEN}"}
LIVE = configured(
    CONFIG,
    pricing={"undeclared": "never_deferred"},
    daemon={"operator_token": TOKEN},
    exporters=[{"name": "files", "path": "exported"}],
)
SHADOW = configured(LIVE, daemon={"shadow": True})


def test_shadow_mode_promises_nothing_and_shows_what_it_would_have_saved(cluster):
    with Daemon(cluster.folder, SHADOW, at=f"{AT}T06:00Z") as daemon:
        for _ in range(49):
            decision = daemon.get("/api/v1/decision").json()
            assert (decision["mode"], decision["ceiling_requests"], decision["battery_kwh"]) == (
                "shadow",
                MACHINES,
                0,
            )
            daemon.move(hours=1)
        assert daemon.get("/api/v1/card").json() == {"current": None, "next": None}
        assert daemon.get("/api/v1/statements").json()["entries"] == []
        body = {"deadline_hours": 2}
        refused = daemon.request("PUT", "/api/v1/declaration?tenant=training", OPERATOR, json=body)
        assert (refused.status_code, "shadow mode" in refused.text) == (409, True)
        assert not list(cluster.folder.glob("exported/*"))

        books = daemon.get(f"/api/v1/books/{AT}").json()
        rows = pd.DataFrame(daemon.get("/api/v1/schedule", params={"from": AT, "to": "2026-02-03"}).json())
        meter_kw = first_cycle(cluster.meter_kw)
        moved = rows["served_requests"].to_numpy() - first_cycle(cluster.load).sum(axis=1)
        would_kw = meter_kw + (PEAK_KW - IDLE_KW) * moved
        assert books["baseline"]["bill"] == pytest.approx(bill(meter_kw))
        assert (
            100
            < books["saving"]
            == pytest.approx(bill(meter_kw) - bill(would_kw) - books["totals"]["reward"])
        )
        assert (books["shadow"], books["closed"]) == (True, True)
        page, metrics = daemon.get("/").text, daemon.get("/metrics").text
        assert all(words in page for words in ("SHADOW MODE", "Would have saved"))
        assert "upmrd_shadow_mode 1" in metrics
        assert f"upmrd_schedule_ceiling_requests {MACHINES}" in metrics
        assert daemon.get("/readyz").json() == {"ready": True, "problems": []}

        daemon.reload(LIVE)
        assert "daemon.shadow: changing it takes a restart" in daemon.log
        daemon.restart()
        status = daemon.get("/api/v1/status").json()
        assert (status["shadow"], status["earlier"], status["decision"]["mode"]) == (False, [], "optimised")
        assert daemon.get("/api/v1/card").json()["current"]["published_at"].startswith("2026-02-03T01:00")
        wait_until(lambda: list(cluster.folder.glob("exported/*")))


def test_forecast_power_keeps_its_other_load_beyond_the_look_ahead(cluster):
    cluster.meter_kw[AT:] += 100  # The offices grow after the plan is made.
    cluster.write()
    with Daemon(cluster.folder, configured(SHADOW, cycle={"days": 7}), at=f"{AT}T06:00Z") as daemon:
        daemon.move(hours=72)
        rows = pd.DataFrame(daemon.get("/api/v1/schedule").json())
    by_kind = rows.groupby("kind")["other_load_kw"].mean()
    assert by_kind["plan"] == pytest.approx(by_kind["outlook"], abs=10)
    assert by_kind["plan"] == pytest.approx(300, rel=0.1)
