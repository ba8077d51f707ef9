import math

import pytest

from tests.support.api import TENANTS, hour, site_in
from upmrd.offers.declarations import MAX_DECLARATIONS_A_DAY

ROUTE = "/api/v1/declaration"


def declare(client, hours, **query):
    return client.put(ROUTE, json={"deadline_hours": hours}, params=query)


def test_cards_are_public_without_the_search_and_the_next_comes_with_notice(site):
    first = site.client.get("/api/v1/card").json()
    assert first["next"] is None
    assert site.store.cycles.card_at(hour(1).timestamp()).record.search.solves
    site.run(12)
    cards = site.client.get("/api/v1/card").json()
    assert cards["current"] == first["current"]
    assert cards["next"]["cycle"]["start"] == hour(24).isoformat()
    assert "search" not in cards["current"].keys() | cards["next"].keys()
    site.run(24)
    assert site.client.get("/api/v1/card").json()["current"] == cards["next"]


def test_a_declaration_applies_only_to_later_work(site):
    tenant = site.tenant("batch")
    factor = tenant.get("/api/v1/card").json()["current"]["reward_factor"]
    # The first five slots are still unbooked when it is made, as after a slow source.
    site.set_clock(5.5)
    reply = declare(tenant, 4).json()
    assert reply["counts_from"] == hour(6).isoformat()
    assert reply["earns"]["reward_per_unit"] == pytest.approx(factor * math.log(5))
    site.run(*range(6, 20))
    site.set_clock(19.25)
    assert declare(tenant, 6).json()["counts_from"] == hour(20).isoformat()
    site.run(20, 24)

    engine = site.engine()
    load = engine.feeds.pools[0].pool.roster.by_tenant(
        engine.feeds.pools[0].load.read(engine.agreements.cycle_at(hour(0)), hour(24))
    )
    arrived = load[:, list(TENANTS).index("batch")]
    (statement,) = tenant.get("/api/v1/statements").json()["entries"]
    assert [terms["deadline_hours"] for terms in statement["terms"]] == [0, 4, 6]
    assert [terms["requests"] for terms in statement["terms"]] == pytest.approx(
        [arrived[:6].sum(), arrived[6:20].sum(), arrived[20:].sum()]
    )
    earned = arrived[6:20].sum() * math.log(5) + arrived[20:].sum() * math.log(7)
    assert statement["reward"] == f"{earned / 10_000 * factor:.2f}"
    assert 0 < statement["longest_delay_hours"] <= 4
    history = tenant.get(ROUTE).json()["history"]
    assert [(one["deadline_hours"], one["declared_at"], one["declared_by"]) for one in history] == [
        (6, hour(19.25).isoformat(), "tenant"),
        (4, hour(5.5).isoformat(), "tenant"),
    ]


def test_one_made_in_a_cycles_last_slot_counts_from_the_next_cycle(site):
    site.run(23.5)
    reply = declare(site.tenant("batch"), 100).json()
    assert reply["counts_from"] == reply["earns_next_cycle"]["cycle_start"] == hour(24).isoformat()
    assert (reply["deadline_hours"], reply["earns_next_cycle"]["deadline_hours"]) == (100, 6)


@pytest.mark.parametrize("policy", ["log", "menu"])
def test_the_operator_is_told_when_a_choice_contradicts_the_configured_loss(tmp_path, policy):
    with site_in(tmp_path, pricing={"policy": policy, "undeclared": "predicted"}) as site:
        site.run(0)
        predicted = {one["tenant"]: one["earns"] for one in site.operator.get(f"{ROUTE}s").json()}
        assert predicted["batch"]["deadline_hours"] > 0
        for name, earns in predicted.items():
            loss = declare(site.operator, earns["deadline_hours"], tenant=name).json()["loss_per_hour"]
            assert (loss["configured"], loss["outside"]) == (TENANTS[name], False)
        loss = declare(site.operator, 0, tenant="batch").json()["loss_per_hour"]
        assert loss["revealed"]["lowest"] > TENANTS["batch"]
        declare(site.operator, 6, tenant="web")
        everyone = site.operator.get(f"{ROUTE}s").json()
        assert [one["tenant"] for one in everyone if one["loss_per_hour"]["outside"]] == ["web", "batch"]


def test_a_tenant_is_not_shown_the_terms_predicted_from_its_loss(tmp_path):
    with site_in(tmp_path, pricing={"undeclared": "predicted"}) as site:
        site.run(0)
        seen = site.tenant("batch").get(ROUTE).json()
        assert (seen["basis"], seen["earns"]) == ("predicted", None)
        assert site.operator.get(ROUTE, params={"tenant": "batch"}).json()["earns"]["deadline_hours"] > 0


def test_a_tenant_declares_only_so_often_but_can_always_stop(site):
    tenant = site.tenant("batch")
    for number in range(1, MAX_DECLARATIONS_A_DAY + 1):
        assert [declare(tenant, number).status_code for _ in "ab"] == [200, 200]
    site.set_clock(1.5)
    refused = declare(tenant, 0.5)
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, str(23 * 3600))
    assert hour(24.5).isoformat() in refused.json()["error"]
    assert len(tenant.delete(ROUTE).json()["history"]) == MAX_DECLARATIONS_A_DAY + 1
    assert declare(tenant, 0).status_code == 429
    assert declare(site.tenant("web"), 1).status_code == 200
    assert declare(site.operator, 3, tenant="batch").status_code == 200
    site.set_clock(24.5)
    assert declare(tenant, 0.5).status_code == 200


def test_bad_declarations_name_the_fix_and_store_nothing(site):
    bodies = {
        b'{"deadline_hours": -1}': "deadline_hours: should be greater than or equal to 0",
        b'{"deadline_hours": 169}': "deadline_hours: should be less than or equal to 168",
        b'{"deadline_hours": NaN}': "deadline_hours: should be a finite number",
        b'{"deadline_hours": true}': "deadline_hours: should be a valid number",
        b'{"deadline_hours": null}': "deadline_hours: should be a valid number",
        b'{"deadline": 4}': "deadline_hours: missing",
        b'{"deadline_hours": 4, "tenant": "web"}': "a key that this route does not take",
        b"{'deadline_hours': 4}": "should be a JSON object",
        b"\xff\xfe\xfd": "should be a JSON object",
        b"[" * 10_000: "should be a JSON object",
        b"": "should be a JSON object",
    }
    tenant = site.tenant("batch")
    for body, fix in bodies.items():
        reply = tenant.put(ROUTE, content=body, headers={"Content-Type": "application/json"})
        assert reply.status_code == 400, body
        assert fix in reply.json()["error"], body
    assert "Content-Type: application/json" in tenant.put(ROUTE, data={"deadline_hours": 4}).json()["error"]
    assert "add ?tenant=NAME" in declare(site.operator, 4).json()["error"]
    assert "did you mean 'batch'" in declare(site.operator, 4, tenant="bacth").json()["error"]
    assert site.store.pool().declarations.latest() == {}


def test_a_deadline_earns_on_whole_slots_only(site):
    tenant = site.tenant("batch")
    card = tenant.get("/api/v1/card").json()["current"]
    assert "whole slots of 60 minutes" in card["conditions"][0]
    for hours, whole in ((0.99, 0), (2.5, 2)):
        earns = declare(tenant, hours).json()["earns"]
        assert earns["deadline_hours"] == whole
        assert earns["reward_per_unit"] == pytest.approx(card["reward_factor"] * math.log(1 + whole))


@pytest.mark.parametrize("shorter", [2, None])
def test_shortening_reprices_the_cycle_and_lengthening_again_does_not_undo_that(site, shorter):
    tenant = site.tenant("batch")
    factor = tenant.get("/api/v1/card").json()["current"]["reward_factor"]
    assert declare(tenant, 5).json()["repriced"] is None
    site.run(*range(1, 16), 15.5)
    cost = tenant.get(f"{ROUTE}/preview", params={"deadline_hours": shorter} if shorter else {}).json()[
        "cost"
    ]
    assert (tenant.get(ROUTE).json()["withdrawal_cost"] == cost) == (shorter is None)
    reply = (declare(tenant, shorter) if shorter else tenant.delete(ROUTE)).json()
    assert f"takes {cost:.2f} USD off the reward" in reply["repriced"]
    site.run(16, 21.5)
    taken = tenant.get(ROUTE).json()["forgone_reward"]
    declare(tenant, 5)
    site.run(22, 24)
    assert tenant.get(ROUTE).json()["repriced"] is None

    engine = site.engine()
    load = engine.feeds.pools[0].load.read(engine.agreements.cycle_at(hour(0)), hour(24))
    units = engine.feeds.pools[0].pool.roster.by_tenant(load)[:, list(TENANTS).index("batch")] / 10_000
    low, high = factor * math.log(1 + (shorter or 0)), factor * math.log(6)
    (statement,) = tenant.get("/api/v1/statements").json()["entries"]
    assert statement["reward"] == f"{low * units[1:22].sum() + high * units[22:].sum():.2f}"
    assert statement["forgone_reward"] == f"{(high - low) * units[1:16].sum():.2f}"
    assert (cost, taken) == pytest.approx([(high - low) * units[1:stop].sum() for stop in (15, 16)])
    assert [terms["deadline_hours"] for terms in statement["terms"]] == ([0, 2, 5] if shorter else [0, 5])
