import threading
from concurrent.futures import ThreadPoolExecutor

from tests.support.api import hour
from upmrd.records.entries import CapPreview

ROUTE = "/api/v1/events"


def event(first, stop, cap_kw):
    return {"start": hour(first).isoformat(), "end": hour(stop).isoformat(), "cap_kw": cap_kw}


def test_an_event_is_previewed_entered_and_obeyed(site):
    for name in set(site.runtime.settings.tenant_names) - {"web"}:
        site.operator.put("/api/v1/declaration", params={"tenant": name}, json={"deadline_hours": 4})
    site.run(1)
    # The urgent work alone needs more than this.
    preview = site.operator.post(f"{ROUTE}/preview", json=event(14, 16, 1000)).json()
    assert not preview["can_be_met"]
    assert preview["extra_cost"] > 0
    assert site.operator.get(ROUTE, params={"all": True}).json() == []

    cap_kw = preview["lowest_cap_kw"] * 1.02
    assert cap_kw < 0.8 * preview["power_without_event_kw"]
    assert site.operator.post(ROUTE, json=event(14, 16, cap_kw)).status_code == 201
    site.run(*range(2, 25))
    rows = site.operator.get("/api/v1/schedule?to=2026-03-03").json()
    assert {row["kind"] for row in rows} == {"actual"}
    # The controller plans in fractions of a machine, and the last one is switched on whole.
    assert max(row["power_kw"] for row in rows[14:16]) <= cap_kw
    assert min(rows[13]["power_kw"], rows[16]["power_kw"]) > 1.2 * cap_kw
    assert sum(row["late_requests"] for row in rows) == 0


def test_events_are_listed_and_cancelled_and_wake_the_daemon(site):
    woken = []
    site.runtime.wake = lambda: woken.append(True)
    replies = [
        site.operator.post(ROUTE, json=event(*hours, 9e4)) for hours in ((5, 6), (5, 6), (0, 2), (3, 9))
    ]
    assert [(one.status_code, one.json()["id"]) for one in replies] == [
        (201, 1),
        (200, 1),
        (201, 2),
        (201, 3),
    ]
    assert woken

    def states(**query):
        return [(one["id"], one["state"]) for one in site.client.get(ROUTE, params=query).json()]

    assert states() == [(2, "running"), (3, "coming"), (1, "coming")]
    site.set_clock(4)
    assert [site.operator.delete(f"{ROUTE}/{one}").status_code for one in (3, 3, 2, 4)] == [
        200,
        200,
        409,
        404,
    ]
    assert states() == [(1, "coming")]
    assert states(all=True) == [(2, "ended"), (3, "cancelled"), (1, "coming")]


def test_bad_events_name_the_fix(site):
    cases = [
        (event(6, 5, 1), "end: should be after the start"),
        (event(-3, 0, 1), "in the future"),
        (event(1, 170, 1), "at most 7 days"),
        (event(1500, 1501, 1), "within 60 days"),
        (event(1, 2, -1), "cap_kw:"),
        (event(1, 2, 1e300), "cap_kw:"),
        (event(1, 2, 1) | {"start": "17:00"}, "start: should be a date"),
    ]
    for body, fix in cases:
        for path in (ROUTE, f"{ROUTE}/preview"):
            reply = site.operator.post(path, json=body)
            assert (reply.status_code, fix in reply.json()["error"]) == (400, True), body
    assert site.store.events.entered() == []


def test_previews_do_not_queue(site):
    started, finish = threading.Event(), threading.Event()
    figures = {"extra_cost": 0, "lowest_cap_kw": None, "power_without_event_kw": 0}
    answer = CapPreview(can_be_met=True, currency="USD", basis="", **figures)
    site.runtime.preview_cap = lambda cap: started.set() or (finish.wait(60) and answer)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(site.operator.post, f"{ROUTE}/preview", json=event(1, 2, 1))
        assert started.wait(60)
        second = site.operator.post(f"{ROUTE}/preview", json=event(1, 2, 1))
        finish.set()
    assert (first.result().status_code, second.status_code) == (200, 429)
    assert site.operator.post(f"{ROUTE}/preview", json=event(1, 2, 1)).status_code == 200
