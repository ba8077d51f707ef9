"""A real daemon with paid events from a command, the API, a file and a server."""

import json
from datetime import datetime

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.aggregator import contract, write_events
from tests.support.api import OPERATOR
from tests.support.browser import visit
from tests.support.daemon import Daemon
from tests.support.loopback import Answer, Loopback
from tests.support.openadr import SECRET, Version3, signals
from tests.support.scheduler_site import WRITER
from tests.support.site import SCRIPT, configured
from tests.support.waiting import wait_until

ROUTE = "/api/v1/demand-response"


def at(hour):
    return datetime.fromisoformat(f"2024-03-01T{hour:02}:00Z")


def metrics(daemon):
    families = text_string_to_metric_families(daemon.get("/metrics").text)
    return {(one.name[6:], *one.labels.values()): one.value for family in families for one in family.samples}


def test_events_from_every_source_are_shown_alike_with_their_outcome(tmp_path, browser):
    script = Version3()
    write_events(tmp_path, [], 1)
    tariff = [{"source": "sceg"}, contract(path="events.csv", events_per_month=30)]
    with Loopback(script) as server:
        config = configured(
            tariff=tariff, signals=[signals(server.url, "3")], daemon={"operator_token": OPERATOR}
        )
        with Daemon(tmp_path, config) as daemon:
            typed = json.loads(daemon.command("demand-response", "add", at(2), at(4), "--json").stdout)
            body = {"start": typed["start"], "end": typed["end"]}
            assert daemon.request("POST", ROUTE, json=body).status_code == 401
            again = daemon.request("POST", ROUTE, WRITER, json=body)
            assert (again.status_code, again.json()["id"]) == (200, typed["id"])
            write_events(tmp_path, [(at(9), at(10))], 9)
            script.add("a", at(3), "PT2H", 1)
            script.add(SCRIPT, at(20), "PT1H", 5, kind="IMPORT_CAPACITY_LIMIT", units="KW")
            wait_until(lambda: len(daemon.get(ROUTE).json()) == 3, lambda: daemon.log)
            assert metrics(daemon)["paid_event_start_timestamp_seconds",] == at(2).timestamp()

            server.script = [Answer(status=503)]
            daemon.restart(at(2))
            assert daemon.get("/api/v1/decision").json()["paid_event"]
            for hour in (3, 4, 5):
                daemon.move(at(hour))
            wait_until(lambda: metrics(daemon).get(("source_up", "openadr")) == 0)
            listed, status, figures = (
                daemon.get(ROUTE, params={"all": True}).json(),
                daemon.get("/api/v1/status").json(),
                metrics(daemon),
            )
            shown = daemon.command("demand-response", "show", typed["id"]).stdout
            with visit(browser, f"{daemon.url}/", width=390) as seen:
                seen.page.locator("#paid-events summary").click()
                page = seen.text()
                assert (seen.errors, seen.overflows()) == ([], False)
            assert SECRET not in daemon.log + page

    (settled,) = status["books"]["events"]
    assert [(one["source"], one["settled"]) for one in listed] == [
        ("", settled),
        ("openadr", settled),
        ("demand_response", None),
    ]
    assert (settled["end"], settled["payment"] > settled["unmanaged_payment"]) == (
        at(5).isoformat(),
        True,
    )
    assert figures["cycle_event_payment",] == settled["payment"]
    assert figures["last_event_cut_watts", "demand_response: events"] == pytest.approx(
        1000 * settled["cut_kw"]
    )
    assert (figures["events_refused", "openadr"], figures["paid_event_running",]) == (1, 0)
    for text in (shown, page):
        assert f"Payment: {settled['payment']:,.2f}." in text
        assert "modelled, not metered" in text
    for problem in ("openadr is down", "is below min_cap_kw", SCRIPT):
        assert problem in page
