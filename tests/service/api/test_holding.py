"""Tenants' limits, and the pause."""

import json

from tests.support.api import command, hour

LIMIT, PAUSE = "/api/v1/limit", "/api/v1/pause"


def test_a_tenant_sees_its_own_limit_and_no_other(settled):
    decision = settled.operator.get("/api/v1/decision").json()
    batch, web = settled.tenant("batch"), settled.tenant("web")
    slot = {"pool": "default", "start": decision["start"], "end": decision["end"]}
    assert batch.get(LIMIT).json() == slot | {"tenant": "batch"} | decision["tenants"]["batch"]
    assert 0 < decision["tenants"]["batch"]["machines"] < 400_000
    assert web.get(LIMIT).json() == slot | {"tenant": "web", "machines": None, "oldest_due": None}
    assert web.get(LIMIT, params={"tenant": "batch"}).status_code == 403
    assert settled.operator.get(LIMIT, params={"tenant": "nobody"}).status_code == 404


def test_limits_keep_within_the_ceiling_and_tell_when_work_is_due(site):
    for name in set(site.runtime.settings.tenant_names) - {"web"}:
        site.operator.put("/api/v1/declaration", params={"tenant": name}, json={"deadline_hours": 4})
    site.run(1)
    site.operator.post(
        "/api/v1/events", json={"start": hour(2).isoformat(), "end": hour(4).isoformat(), "cap_kw": 1}
    )
    site.run(2, 3)
    limits = site.operator.get("/api/v1/decision").json()["tenants"]
    assert list(limits.values()) == [{"machines": 0, "oldest_due": hour(7).isoformat()}] * 4


def test_a_pause_opens_everything_at_once_and_lasts_until_it_is_ended(site):
    site.operator.put("/api/v1/declaration", params={"tenant": "batch"}, json={"deadline_hours": 4})
    site.operator.post(
        "/api/v1/events", json={"start": hour(1).isoformat(), "end": hour(4).isoformat(), "cap_kw": 1}
    )
    site.run(1)

    def machines():
        return site.operator.get(LIMIT, params={"tenant": "batch"}).json()["machines"]

    assert machines() == 0
    assert site.operator.get(PAUSE).json()["cost_at_once"] > 0
    said = site.operator.put(PAUSE).json()
    assert (said["paused"], said["since"], said["gently"]) == (True, hour(1).isoformat(), False)
    assert not site.operator.put(PAUSE, params={"gently": True}).json()["gently"], "nothing is left to drain"
    assert machines() == 400_000
    site.run(1.5, 2)
    decision = site.store.slots.decision_at(hour(2).timestamp())
    assert (decision.paused, decision.cap_kw, decision.ceiling_requests) == (True, None, 400_000 * 20)
    assert json.loads(command(site.config, "pause", "--json").stdout)["since"] == hour(1).isoformat()
    command(site.config, "resume")
    site.run(2.9)
    assert (machines(), site.operator.get(PAUSE).json()["paused"]) == (0, False)
