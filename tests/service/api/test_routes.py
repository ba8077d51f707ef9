import json
import subprocess
import sys

import pytest
from jsonschema import Draft202012Validator

from tests.support.api import OPERATOR, ask, hour, operations, site_in
from tests.support.site import SCRIPT
from upmrd.service.api.middleware import MAX_BODY_BYTES
from upmrd.simulation.preview import preview_cap


def starts(reply):
    return [row["start"] for row in reply.json()]


def labels(first, stop):
    return [hour(number).isoformat() for number in range(first, stop)]


def test_every_reply_fits_the_description(settled):
    components = settled.client.get("/openapi.json").json()["components"]
    ask(settled.operator, "POST", "/api/v1/events")
    ask(settled.operator, "POST", "/api/v1/peaks")
    ask(settled.operator, "POST", "/api/v1/demand-response")
    ask(settled.operator, "POST", "/api/v1/corrections")
    settled.runtime.preview_cap = lambda cap: preview_cap(
        settled.engine(), cap, hour(36.5)
    )  # Saves a process.
    checked = 0
    for (method, path), operation in operations(settled).items():
        if (method == "POST" and path.startswith("/sign-")) or path.startswith("/tenant"):
            continue
        reply = ask(settled.operator, method, path, "batch" if path != "/api/v1/declarations" else None)
        assert reply.is_success, (method, path, reply.text)
        if path.startswith("/api/") and not path.endswith(".csv"):
            schema = operation["responses"][str(reply.status_code)]["content"]["application/json"]["schema"]
            assert "$ref" in schema.get("items", schema), path
            assert reply.json(), path
            Draft202012Validator(schema | {"components": components}).validate(reply.json())
            checked += 1
    assert checked >= 17


def test_before_the_first_plan(tmp_path):
    with site_in(tmp_path) as site:
        assert site.client.get("/healthz").json() == {"alive": True}
        reply = site.client.get("/readyz")
        assert (reply.status_code, reply.json()["ready"]) == (503, False)
        assert "no plan" in reply.json()["problems"][0]
        assert [site.client.get(f"/api/v1/{one}").status_code for one in ("plan", "decision")] == [503, 503]
        assert site.client.get("/api/v1/card").json() == {"current": None, "next": None}
        assert site.client.get("/api/v1/statements").json() == {"entries": [], "totals": []}
        assert "Not ready" in site.client.get("/").text
        assert ask(site.operator, "PUT", "/api/v1/declaration", "batch").json()["earns"] is None


def test_a_degraded_daemon_is_ready_and_says_what_is_wrong(site):
    site.runtime.clock.file.write_text("noon")
    reply = site.client.get("/readyz")
    assert reply.status_code == 200
    assert "clock file" in reply.json()["problems"][0]


def test_a_decision_is_not_served_once_its_slot_is_over(site):
    assert site.client.get("/api/v1/decision").json()["end"] == hour(1).isoformat()
    site.set_clock(1)
    assert site.client.get("/api/v1/decision").status_code == 503


def test_the_schedule_takes_dates_instants_and_milliseconds(settled):
    milliseconds = [int(hour(number).timestamp() * 1000) for number in (22, 26)]
    queries = {
        "": labels(24, 48),
        "from=&to=": labels(24, 48),
        "from=2026-03-02": labels(0, 48),
        "to=2026-03-03": labels(0, 24),
        "from=2026-03-02T22:00&to=2026-03-03T07:00:00.000Z": labels(22, 26),
        "from=2026-03-03T04:00:00+01:00&to=2026-03-03 02:00": labels(22, 26),
        "from={}&to={}".format(*milliseconds): labels(22, 26),
        "from=2025-03-01&to=2025-04-01": [],
    }
    for query, expected in queries.items():
        assert starts(settled.client.get(f"/api/v1/schedule?{query}")) == expected, query
    rows = settled.client.get("/api/v1/schedule").json()
    assert not any(isinstance(value, dict | list) for row in rows for value in row.values())


def test_a_bad_range_names_the_fix(site):
    queries = {
        "from=yesterday": "from: should be a date",
        "from=1772427600": "milliseconds",
        "to=9999999999999": "to: should be a date",
        "from=0001-01-01T00:00+14:00": "1971",
        "from=2026-03-08T02:30": "add its offset",
        "from=2026-11-01T01:30": "add its offset",
        "from=2026-03-02&to=2026-03-02": "next day",
        "from=2020-01-01&to=2026-03-02": "at most 400 days",
        "start=2026-03-02": "a key that this route does not take",
    }
    for query, fix in queries.items():
        reply = site.client.get(f"/api/v1/schedule?{query}")
        assert (reply.status_code, fix in reply.json()["error"]) == (400, True), query


def test_books_of_earlier_cycles(settled):
    settled.run(48)
    earlier = settled.client.get("/api/v1/books").json()
    assert [one["cycle"]["start"] for one in earlier] == [hour(24).isoformat(), hour(0).isoformat()]
    assert settled.client.get("/api/v1/books?limit=1").json() == earlier[:1]
    books = settled.client.get("/api/v1/books/2026-03-02").json()
    assert (books["totals"], books["offer"]["tenants"]["batch"]["deadline_hours"]) == (
        earlier[1]["totals"],
        4,
    )
    assert settled.client.get("/api/v1/books/2026-03-01").status_code == 404


def test_errors_are_json_and_never_repeat_a_token_sent_in_the_wrong_place(settled):
    tries = [
        ("GET", f"/{OPERATOR}", None),
        ("GET", f"/static/{OPERATOR}", None),
        ("PATCH", f"/api/v1/plan?token={OPERATOR}", None),
        ("GET", f"/api/v1/declaration?tenant={OPERATOR}", None),
        ("GET", f"/api/v1/statements?at={OPERATOR}&{OPERATOR}", None),
        ("GET", f"/api/v1/schedule?from={OPERATOR}", None),
        ("GET", f"/api/v1/books/{OPERATOR}", None),
        ("DELETE", f"/api/v1/events/{OPERATOR}", None),
        ("DELETE", f"/api/v1/events/{10**30}", None),
        ("POST", "/api/v1/events", {"start": OPERATOR, "end": OPERATOR, "cap_kw": 1}),
        ("PUT", "/api/v1/declaration?tenant=batch", {"deadline_hours": OPERATOR, OPERATOR: 1}),
    ]
    for method, path, body in tries:
        reply = settled.operator.request(method, path, json=body)
        assert reply.is_client_error, path
        assert list(reply.json()) == ["error"]
        assert OPERATOR not in reply.text


@pytest.mark.parametrize("chunked", [False, True])
def test_a_long_body_is_refused(site, chunked):
    body = json.dumps({"deadline_hours": 4}).encode().ljust(MAX_BODY_BYTES + 1)
    for method, path in (("PUT", "/api/v1/declaration?tenant=batch"), ("POST", "/sign-in")):
        content = iter([body[:9000], body[9000:]]) if chunked else body
        reply = site.operator.request(
            method, path, content=content, headers={"Content-Type": "application/json"}
        )
        assert reply.status_code == 413


def test_the_page_keeps_a_script_as_text_and_its_files_can_be_cached(settled):
    page = settled.client.get("/")
    assert "default-src 'self'" in page.headers["Content-Security-Policy"]
    assert page.headers["Cache-Control"] == "no-store"
    assert SCRIPT not in page.text
    assert "&lt;img src=x" in page.text
    script = settled.client.head("/static/plotly.min.js")
    assert (script.status_code, script.content) == (200, b"")
    again = settled.client.get("/static/plotly.min.js", headers={"If-None-Match": script.headers["ETag"]})
    assert again.status_code == 304
    assert settled.client.get("/static/..%2Fpage.py").status_code == 404


def test_the_routes_load_no_solver_and_no_plugin():
    code = "import sys, upmrd.service.api.app; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "fastapi" in modules.split()
    assert not [name for name in modules.split() if name.startswith(("pyomo", "highspy", "upmrd_"))]
