"""Likely peaks and peak alerts, through a real daemon."""

import json

import pytest

from tests.support.api import OPERATOR
from tests.support.browser import visit
from tests.support.daemon import Daemon
from tests.support.engine import CONFIG, evening_load, hour
from tests.support.grid import coincident, may_grid
from tests.support.site import configured
from tests.support.waiting import wait_until

ROUTE, WRITER = "/api/v1/peaks", {"Authorization": f"Bearer {OPERATOR}"}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    may_grid(folder, hour(17))
    evening_load().to_csv(folder / "load.csv")
    config = configured(
        CONFIG,
        pricing={"policy": "pay_when_held", "max_deadline_hours": 12},
        tariff=[{"source": "rates", "energy_per_kwh": 0.05}, coincident()],
        daemon={"operator_token": OPERATOR},
    )
    with Daemon(folder, config, at=hour(3)) as daemon:
        daemon.move(hour(4.5))
        yield daemon


def window(first, stop, **rest):
    return {"start": hour(first).isoformat(), "end": hour(stop).isoformat(), **rest}


def test_a_likely_peak_is_in_the_status_the_metrics_and_the_page(daemon, browser):
    status = daemon.get("/api/v1/status").json()
    peak = status["likely_peaks"][0]
    assert peak["start"] <= hour(17).isoformat() < peak["end"]
    assert (peak["chance"] >= 0.1, peak["cost_per_kw"], status["problems"]) == (True, 20, [])
    highest = max(one["chance"] for one in status["likely_peaks"])
    metric = f'upmrd_grid_peak_ahead_chance_ratio{{charge="coincident: peaks"}} {highest}'
    assert metric in daemon.get("/metrics").text
    with visit(browser, daemon.url, width=390) as page:
        assert "A coincident peak may fall between Mon 6 May 1" in page.text()
        assert "PROVISIONAL, and invoiced the next year" in page.text()
        assert not page.overflows()


def test_an_alert_by_command_has_the_slot_decided_again_and_so_has_cancelling_it(daemon):
    def decision(alerted):
        return wait_until(
            lambda: (one := daemon.get("/api/v1/decision").json())["peak_alert"] == alerted and one
        )

    usual = decision(False)
    added = json.loads(daemon.command("peak", "add", "2024-05-06T04:00", "2024-05-06T06:00", "--json").stdout)
    alerted = decision(True)
    assert alerted["peak_chance"] == 0.25
    assert alerted["ceiling_requests"] < 0.5 * alerted["expected_requests"] < usual["ceiling_requests"]
    assert "running" in daemon.command("peak", "list").stdout
    assert "cancelled" in daemon.command("peak", "cancel", added["id"]).stdout
    assert decision(False) == usual


def test_alerts_by_api_are_safe_to_repeat_and_one_out_of_season_is_questioned(daemon):
    def post(body):
        return daemon.request("POST", ROUTE, WRITER, json=body)

    first, again, likelier = (
        post(window(700, 702)),
        post(window(700, 702)),
        post(window(700, 702, chance=0.9)),
    )
    assert [one.status_code for one in (first, again, likelier)] == [201, 200, 201]
    assert daemon.get(ROUTE).json() == [likelier.json()]
    wait_until(
        lambda: "no coincident charge in season" in str(daemon.get("/api/v1/status").json()["warnings"])
    )
    assert daemon.request("DELETE", f"{ROUTE}/{likelier.json()['id']}", WRITER).json()["state"] == "cancelled"
    assert daemon.request("DELETE", f"{ROUTE}/{2**70}", WRITER).status_code == 404
    for body, fix in [
        (window(9, 8), "after the start"),
        (window(1, 2), "in the future"),
        (window(8, 40), "at most 24 hours"),
        (window(8, 9, chance=60), "write 60% as 0.6"),
    ]:
        assert fix in post(body).json()["error"]
