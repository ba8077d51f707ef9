"""The tenants' page, in Chromium and by its forms."""

import math
import re

import pytest

from tests.service.api.test_access import TENANT_PAGE, traces
from tests.support.api import OPERATOR, PATHLIKE, TENANTS, ask, operations, settled_site, site_in
from tests.support.browser import visit
from tests.support.site import SCRIPT
from upmrd.service.api import sign_in


def signed_in(site, name):
    """A client with only the cookie, the token's record, and the hidden field of its forms."""
    token, secret = site.store.tokens.create(name, 0)
    client = site.holding(None)
    assert client.post("/tenant", data={"do": "sign-in", "token": secret}).headers["Location"] == "tenant"
    return (
        client,
        token,
        {"form_key": re.search(r'name="form_key" value="(\w+)"', client.get("/tenant").text)[1]},
    )


def declared(site, name):
    return [one.deadline_hours for one in site.store.pool().declarations.history(name)]


@pytest.mark.parametrize(("name", "width"), [("batch", 1280), (SCRIPT, 360)])
def test_a_tenant_goes_from_sign_in_to_its_statement(settled, browser, name, width):
    secret = settled.store.tokens.create(name, 0)[1]
    correction = {"at": "2026-03-02", "reason": f"Goodwill {SCRIPT}", "reward": "7", "idempotency_key": "one"}
    settled.operator.post("/api/v1/corrections", json=correction | {"tenant": name}).raise_for_status()
    entries = settled.operator.get("/api/v1/statements").json()["entries"]
    own = next(one for one in entries if one["tenant"] == name)
    factor = settled.client.get("/api/v1/card").json()["current"]["reward_factor"]
    with visit(browser, f"{settled.url}/", width=width) as seen:
        page = seen.page
        page.get_by_text("Tenants sign in here").click()
        page.get_by_label("The token that your operator gave you").fill(secret)
        page.get_by_role("button", name="Sign in").click()
        assert page.inner_text("#deadline .lead").startswith("Your work may wait up to 4 h")
        assert page.inner_text("h1") == name
        for hours in (1, 2, 4):
            cells = page.locator("#offers .card").first.locator("tr", has_text=f"{hours} h").locator("td")
            earned = factor * math.log1p(hours) * own["requests"] / 10_000
            assert cells.last.inner_text() == f"{earned:,.2f}"

        page.get_by_label("Hours that work may wait").fill("2.5")
        page.get_by_role("button", name="Declare").click()
        cost = re.search(r"would take (\S+ USD) off", page.inner_text("#question"))[1]
        assert declared(settled, name) == [4]
        page.get_by_role("button", name="Go ahead").click()
        page.get_by_text("Your work may wait up to 2.5 h").wait_for()
        assert f"takes {cost} off the reward" in page.inner_text("#deadline")
        assert page.locator("#offers tr.good td").first.inner_text() == "2 h (yours)"
        page.get_by_role("button", name="Withdraw").click()
        page.get_by_role("button", name="Go ahead").click()
        page.get_by_text("Your work does not wait").wait_for()
        assert declared(settled, name) == [4, 2.5, None]

        statement = page.inner_text("#statements")
        for figure in (float(own["usage_charge"]), float(own["reward"]), float(own["amount_due"]) - 7):
            assert f"{figure:,.2f}" in statement
        assert f"Goodwill {SCRIPT}" in statement
        assert "Waits and late work are estimates" in statement
        with page.expect_download() as download:
            page.get_by_text("Download as CSV").click()
        everything = page.content() + download.value.path().read_text(encoding="utf-8")
        assert own["reward"] in everything
        others = [one for one in TENANTS if one not in (name, SCRIPT)]
        assert traces(everything.replace("-web", ""), others) == []
        assert not re.search(r"loss_per_hour|[Dd]elay cost|0\.0[1-4]\d{4}7|saving|profit", everything)
        assert (seen.errors, seen.outside, seen.overflows()) == ([], [], False)

        (copied,) = page.context.cookies()
        page.get_by_role("button", name="Sign out").click()
        page.get_by_label("The token that your operator gave you").wait_for()
        assert page.context.cookies() == []
    assert (
        "Sign in" in settled.client.get("/tenant", headers={"Cookie": "{name}={value}".format(**copied)}).text
    )


def test_a_tenant_whose_terms_are_predicted_is_told_before_and_after_withdrawing(tmp_path):
    with site_in(tmp_path, pricing={"undeclared": "predicted"}) as site:
        site.run(0)
        client, _, key = signed_in(site, PATHLIKE)
        client.post("/tenant", data={"do": "declare", "deadline_hours": 24} | key)
        site.run(1, 12)
        cost = re.search(r"Withdrawing now would take (\S+) USD", client.get("/tenant").text)[1]
        assert (
            f"would take {cost} USD"
            in client.post("/tenant", data={"do": "withdraw", "ask": "yes"} | key).text
        )
        assert client.post("/tenant", data={"do": "withdraw"} | key).status_code == 303
        site.run(13)
        assert f"takes {cost} USD off" in client.get("/tenant").text
        site.run(24)
        (statement,) = site.tenant(PATHLIKE).get("/api/v1/statements").json()["entries"]
    assert statement["forgone_reward"] == cost.replace(",", "") != "0.00"


def test_the_page_holds_no_other_tenants_name_or_figures(settled):
    settled.operator.post(
        "/api/v1/corrections",
        json={
            "tenant": "batch",
            "at": "2026-03-02",
            "reason": "Private",
            "reward": "1",
            "idempotency_key": "a",
        },
    ).raise_for_status()
    client, _, _ = signed_in(settled, SCRIPT)
    text = "".join(client.get(path, params={"tenant": "batch"}).text for path in TENANT_PAGE)
    assert traces(text, TENANTS) == [SCRIPT]
    assert "Private" not in text
    entries = settled.operator.get("/api/v1/statements").json()["entries"]
    charges = {one["tenant"]: f"{float(one['usage_charge']):,.2f}" for one in entries if one["entry"] == 1}
    assert {charge for charge in charges.values() if charge in text} == {charges[SCRIPT]}


def test_the_cookie_opens_only_the_page_and_ends_with_its_token(settled):
    client, token, key = signed_in(settled, PATHLIKE)
    for method, path in operations(settled):
        if path.startswith("/api/") and path != "/api/v1/card":
            assert ask(client, method, path, PATHLIKE).status_code == 401, path
    other = settled.store.tokens.create("batch", 0)[0]
    moved = client.cookies[sign_in.TENANT_COOKIE].replace(f"{token.id}-", f"{other.id}-", 1)
    assert (
        "Sign in"
        in settled.client.get("/tenant", headers={"Cookie": f"{sign_in.TENANT_COOKIE}={moved}"}).text
    )
    settled.store.tokens.revoke(token.id, 1)
    assert client.post("/tenant", data={"do": "withdraw"} | key).status_code == 403
    assert client.get("/tenant/statements.csv").headers["Location"] == "../tenant"
    assert declared(settled, PATHLIKE) == [4]


def test_only_a_tenants_token_signs_in(settled):
    for token in (OPERATOR, settled.store.tokens.create(None, 0, read_only=True)[1], ""):
        reply = settled.client.post("/tenant", data={"do": "sign-in", "token": token})
        assert (reply.status_code, "Set-Cookie" in reply.headers) == (403, False)
    assert traces(settled.client.get("/tenant").text, TENANTS) == []


def test_a_form_from_elsewhere_or_a_bad_deadline_changes_nothing(settled):
    client, _, key = signed_in(settled, "batch")
    for wrong in ({}, {"form_key": "é"}, signed_in(settled, "web")[2]):
        assert client.post("/tenant", data={"do": "withdraw"} | wrong).status_code == 403
    for typed in ("", "-1", "169", "nan", "1e2", "1,5", "four", "٤"):
        reply = client.post("/tenant", data={"do": "declare", "deadline_hours": typed} | key)
        assert (reply.status_code, "should be from 0 to 168 hours" in reply.text) == (400, True)
    assert declared(settled, "batch") == [4]
    replies = [
        client.post("/tenant", data={"do": "declare", "deadline_hours": 5 + one} | key) for one in range(11)
    ]
    assert [reply.status_code for reply in replies] == [303] * 10 + [429]
    assert "can declare 10 times" in replies[-1].text


def test_a_new_tenant_sees_earnings_on_its_work_so_far(tmp_path):
    with site_in(tmp_path, pricing={"policy": "menu", "undeclared": "predicted"}) as site:
        site.run(0, 3)
        text = site.tenant("batch").get("/tenant").text
        sent = site.operator.get("/api/v1/books/2026-03-02").json()["offer"]["tenants"]["batch"]["requests"]
    assert f"{sent:,.0f} requests that you sent in this cycle so far" in text
    assert "There is none yet" in text
    assert "yours)" not in text  # The deadline that is predicted would give its delay cost away.


def test_a_tenant_that_has_left_keeps_its_statements(tmp_path):
    with settled_site(tmp_path, tenants={"web": None}) as site:
        text = site.tenant("batch").get("/tenant").text
    assert ("no longer a tenant" in text, "You pay" in text, "Declare" in text) == (True, True, False)


def test_both_pages_say_that_only_held_work_is_paid(tmp_path, browser):
    with site_in(tmp_path, pricing={"policy": "pay_when_held"}) as site:
        site.run(0)
        site.operator.put("/api/v1/declaration?tenant=batch", json={"deadline_hours": 6}).raise_for_status()
        site.run(*range(1, 27))
        (own,) = site.operator.get("/api/v1/statements?tenant=batch").json()["entries"]
        assert 0 < own["held_requests"] < own["requests"] / 2
        with visit(browser, f"{site.url}/") as seen:
            shown = seen.page.inner_text("body")
            for words in (
                "Pay when held",
                "10,000 requests held",
                "Held work to run first",
                "rewards are worked out",
            ):
                assert words in shown
        secret = site.store.tokens.create("batch", 0)[1]
        with visit(browser, f"{site.url}/tenant", width=360) as seen:
            page = seen.page
            page.get_by_label("The token that your operator gave you").fill(secret)
            page.get_by_role("button", name="Sign in").click()
            assert "Work that runs at once earns nothing" in page.inner_text("#offers")
            assert "Work that has been held keeps its reward" in page.inner_text("#deadline")
            held = page.locator("#statements tr", has_text="Of those, held").locator("td").last
            assert held.inner_text() == f"{own['held_requests']:,.0f}"
            assert "held work is an estimate" in page.inner_text("#statements")
