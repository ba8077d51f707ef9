"""The production example as a real daemon, on a real Prometheus that gets its samples as time passes."""

import math
import tomllib
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import pytest

from tests.support.daemon import Daemon
from tests.support.loopback import Answer, Loopback
from tests.support.prometheus import REMOTE_WRITE, prometheus

EXAMPLE = Path(__file__).parents[2] / "deploy/systemd/config.toml"
START = datetime.fromisoformat("2025-03-01T00:00-05:00")
ZERO, SLOT, SLOTS = int(START.timestamp()), 900, 10
RATES = {"web": 200, "batch": 100, "reports": 50}
TOKEN = "a-token-of-some-length"


def total(tenant, second):
    """A counter whose rate swings by a fifth over the day."""
    return RATES[tenant] * (second + 10**6 - 0.2 * 86_400 / math.tau * math.cos(second * math.tau / 86_400))


def samples(seconds):
    """The two counters are scraped a few seconds apart."""
    found = {}
    for tenant in RATES:
        for name, lag in (("submitted", 0), ("served", 6)):
            points = [(ZERO + one - lag, round(total(tenant, one - lag))) for one in seconds]
            found[f'requests_{name}_total{{tenant="{tenant}"}}'] = points
        found[f'requests_held_total{{tenant="{tenant}"}}'] = [(ZERO + one, 0) for one in seconds]
    requests = [sum(total(tenant, one + 1) - total(tenant, one) for tenant in RATES) for one in seconds]
    found["meter_power_watts"] = [
        (ZERO + one, 240 * 180 * rate) for one, rate in zip(seconds, requests, strict=True)
    ]
    return found


@pytest.mark.parametrize(
    ("late_seconds", "hole"), [(0, ()), (60, ()), (0, range(2000, 4400))], ids=["healthy", "late", "hole"]
)
def test_the_books_end_at_the_counters_totals(tmp_path, late_seconds, hole):
    for name in ("operator", "metrics"):
        (tmp_path / f"{name}.token").write_text(TOKEN)
    history, sent = samples(range(-8 * 86_400, -7200, 240)), -7200
    with prometheus(tmp_path / "prometheus", samples=history, flags=[REMOTE_WRITE]) as server:

        def send(until):
            nonlocal sent
            while sent < until:
                stop = min(sent + SLOT, until)
                server.write(samples([one for one in range(sent + 8, stop, 15) if one not in hole]))
                sent = stop

        send(-late_seconds)
        config = EXAMPLE.read_text().replace("http://127.0.0.1:9090", server.url)
        with Daemon(tmp_path, config, at=START) as daemon:
            for slot in range(1, SLOTS + 1):
                send(slot * SLOT - late_seconds)
                daemon.move(minutes=15)
                status = daemon.get("/api/v1/status", headers={"Authorization": f"Bearer {TOKEN}"}).json()
                if not hole:
                    assert (status["problems"], status["warnings"][1:]) == ([], [])
                    assert status["decision"]["mode"] == "optimised"
    books = status["books"]
    assert books["slots"] == SLOTS - bool(late_seconds)
    for tenant, booked in books["offer"]["tenants"].items():
        assert booked["requests"] == pytest.approx(
            total(tenant, books["slots"] * SLOT) - total(tenant, 0), rel=0.005
        )
    assert (books["late_requests"], books["dropped_requests"], status["problems"]) == (0, 0, [])
    assert books["estimates"] == (["power"] if hole else [])


def test_through_an_outage_and_a_series_that_vanishes_work_runs_and_the_books_catch_up(tmp_path):
    def reach(slot, without="no such tenant"):
        nonlocal last
        for one in range(last, slot):
            fresh = samples(range(one * SLOT + 8, (one + 1) * SLOT, 15))
            server.write({series: points for series, points in fresh.items() if without not in series})
        last = slot
        daemon.move(minutes=15 * slot - (daemon.now - START).total_seconds() / 60)
        return daemon.get("/api/v1/status", headers=headers).json()

    for name in ("operator", "metrics"):
        (tmp_path / f"{name}.token").write_text(TOKEN)
    history, last, headers = samples(range(-8 * 86_400, 0, 120)), 0, {"Authorization": f"Bearer {TOKEN}"}
    with (
        prometheus(tmp_path / "prometheus", samples=history, flags=[REMOTE_WRITE]) as server,
        ExitStack() as stack,
    ):
        # The daemon's way to Prometheus, which can be cut while scrapes go on.
        def relay(request):
            kind = {"Content-Type": request.headers.get("Content-Type", "")}
            reply = server.client.request(request.method, request.path, content=request.body, headers=kind)
            return Answer(reply.content, reply.status_code, {"Content-Type": "application/json"})

        way = stack.enter_context(Loopback(relay))
        config = EXAMPLE.read_text().replace("http://127.0.0.1:9090", way.url)
        daemon = stack.enter_context(Daemon(tmp_path, config, at=START))
        daemon.request("PUT", "/api/v1/declaration?tenant=batch", json={"deadline_hours": 8}, headers=headers)
        assert reach(2)["problems"] == []

        way.script = [Answer(status=404)]
        status = reach(12)
        assert (status["decision"]["mode"], status["books"]["slots"]) == ("fallback", 2)
        assert status["problems"][0].startswith("upmrd cannot read the load")
        assert len(set(status["problems"])) == len(status["problems"])
        way.script = [relay]
        status = reach(13)
        assert (status["decision"]["mode"], status["books"]["slots"], status["problems"]) == (
            "optimised",
            13,
            [],
        )

        status = reach(26, without="batch")
        assert any("no recent data for tenant 'batch'" in one for one in status["problems"])
        assert status["decision"]["mode"] == "optimised"
        assert "upmrd_load_unseen 1.0" in daemon.get("/metrics", headers=headers).text
        limit = daemon.get("/api/v1/limit?tenant=batch", headers=headers).json()["machines"]
    assert limit == tomllib.loads(config)["site"]["machines"]
    for tenant, booked in status["books"]["offer"]["tenants"].items():
        slots = 13 if tenant == "batch" else status["books"]["slots"]
        assert booked["requests"] == pytest.approx(total(tenant, slots * SLOT) - total(tenant, 0), rel=0.01)
    assert status["books"]["slots"] >= 18
