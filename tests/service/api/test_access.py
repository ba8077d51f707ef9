import json
import re
from html import escape
from pathlib import Path

import pytest

from tests.support.api import (
    OPERATOR,
    PATHLIKE,
    SCRAPER,
    TENANTS,
    ask,
    command,
    hour,
    operations,
    settled_site,
    site_in,
)
from upmrd.model.errors import InputError
from upmrd.service.api import attempts, sign_in
from upmrd.store.entries import PowerCap

# A route that is in neither list must refuse a tenant, so a new one cannot be forgotten.
PUBLIC = {"/healthz", "/readyz", "/metrics", "/api/v1/card", "/sign-in", "/static/{name}", "/openapi.json"}
TENANT_PAGE = {"/tenant", "/tenant/statements.csv", "/tenant/focus.csv"}
PUBLIC |= {"/sign-out"}
PUBLIC |= TENANT_PAGE  # It shows a stranger only its sign-in form, and has tests of its own.
OWN = {"/api/v1/declaration", "/api/v1/statements", "/api/v1/statements.csv", "/api/v1/limit", "/api/v1/jobs"}
OWN |= {"/api/v1/declaration/preview", "/api/v1/focus.csv"}


def stored(site):
    return [site.store.execute(f"SELECT * FROM {name}") for name in ("declarations", "statements", "events")]


def traces(text, names):
    """The names that show in a reply, however it escapes them."""
    forms = (str, escape, lambda name: json.dumps(name)[1:-1], lambda name: name.replace('"', '""'))
    return [
        name for name in names if any(re.search(rf"(?<!\w){re.escape(form(name))}", text) for form in forms)
    ]


def test_a_tenants_token_opens_nothing_of_anothers_or_the_operators(settled):
    settled.store.events.add(PowerCap(int(hour(40).timestamp()), int(hour(41).timestamp()), 9e4), 0)
    tenant, others = settled.tenant(PATHLIKE), [name for name in TENANTS if name != PATHLIKE]
    assert traces(settled.operator.get("/api/v1/plan").text, others) == others
    before = stored(settled)
    for method, path in operations(settled):
        replies = [ask(tenant, method, path, named) for named in ("batch", "nobody-at-all")]
        if path not in PUBLIC:
            assert [reply.status_code for reply in replies] == [403, 403], (method, path)
            assert replies[0].text == replies[1].text
    assert stored(settled) == before
    for method, path in operations(settled):
        reply = ask(tenant, method, path)
        expected = 303 if path == "/sign-out" else 200 if path in PUBLIC | OWN and method != "POST" else 403
        assert reply.status_code == expected, (method, path)
        if path not in ("/openapi.json", "/static/{name}"):
            assert traces(reply.text, others) == [], (method, path)
            for secret in ("loss_per_hour", "0.0456787", "search", "profit", "saving", "problems"):
                assert secret not in reply.text, (method, path)
    assert {row[1] for row in stored(settled)[0][len(before[0]) :]} == {PATHLIKE}


def test_docs_state_the_access_that_each_route_has(settled):
    text = (Path(__file__).parents[3] / "docs/api.md").read_text()
    listed = {
        (row[0], row[1]): row[2] for row in re.findall(r"^\| `([A-Z]+) (/\S*)` \| (.+?) \|", text, re.M)
    }
    assert listed.keys() == operations(settled).keys()
    for (method, path), access in listed.items():
        who = "public" if path in PUBLIC else "tenant" if path in OWN else "operator"
        writes = method != "GET" and path not in PUBLIC
        special = {"/metrics": "metrics"} | dict.fromkeys(TENANT_PAGE, "own page")
        assert access == special.get(path, who + ", write" * writes), path


def test_reads_close_for_good_with_the_first_tenant_token(settled):
    reads = [path for method, path in operations(settled) if method == "GET" and path not in PUBLIC]

    def statuses(client):
        return {ask(client, "GET", path, "batch").status_code for path in reads if path != "/"}

    assert statuses(settled.client) == {200}
    token, secret = settled.store.tokens.create("batch", 0)
    assert settled.holding(secret).get("/api/v1/statements").status_code == 200
    settled.store.tokens.revoke(token.id, 1)
    assert statuses(settled.client) == statuses(settled.holding(secret)) == {401}
    assert statuses(settled.operator) == {200}
    assert settled.client.get("/").headers["Location"] == "sign-in"
    assert settled.client.get("/readyz").json() == {"ready": True}
    assert settled.operator.get("/readyz").json() == {"ready": True, "problems": []}


def test_writes_are_off_until_there_is_a_token_and_then_need_it(tmp_path):
    with settled_site(tmp_path, daemon={"operator_token": None}) as site:
        writes = [one for one in operations(site) if one[0] != "GET" and one[1] not in PUBLIC]
        before = stored(site)
        for client in (site.client, site.operator):
            for reply in (ask(client, *one, "batch") for one in writes):
                assert reply.status_code == 403
                assert "upmrd token create --operator" in reply.json()["error"]
        secret = site.store.tokens.create(None, 0)[1]
        for client in (site.client, site.holding(secret[:-1])):
            for reply in (ask(client, *one, "batch") for one in writes):
                assert (reply.status_code, reply.headers["WWW-Authenticate"]) == (401, "Bearer")
                assert secret[:20] not in reply.text
        assert stored(site) == before
        assert ask(site.holding(secret), "PUT", "/api/v1/declaration", "batch").status_code == 200
    assert not any(secret.encode() in file.read_bytes() for file in (tmp_path / "state").glob("*.sqlite3*"))


def test_metrics_lose_tenants_and_money_once_tenants_have_tokens(settled):
    assert 'tenant="batch"' in settled.client.get("/metrics").text
    for client in (settled.tenant("batch"), settled.client):
        text = client.get("/metrics").text
        assert "upmrd_reward_factor" in text
        assert "tenant=" not in text
    assert 'tenant="batch"' in settled.operator.get("/metrics").text


def test_the_metrics_token_guards_metrics_and_opens_nothing_else(tmp_path):
    with settled_site(tmp_path, daemon={"metrics_token": SCRAPER}) as site:
        assert site.client.get("/metrics").status_code == 401
        assert site.tenant("batch").get("/metrics").status_code == 403
        scraper = site.holding(SCRAPER)
        assert all('tenant="batch"' in one.get("/metrics").text for one in (scraper, site.operator))
        for method, path in operations(site):
            assert path in PUBLIC or ask(scraper, method, path, "batch").status_code in (401, 303), path


def test_the_cookie_opens_reads_only_and_ends_with_its_token(settled):
    token, secret = settled.store.tokens.create(None, 0)
    browser = settled.holding(None)
    for wrong in (settled.store.tokens.create("batch", 0)[1], "", "é" * 20):
        reply = browser.post("/sign-in", data={"token": wrong})
        assert (reply.status_code, "Set-Cookie" in reply.headers) == (403, False)
    cookie = browser.post("/sign-in", data={"token": f" {secret}\n"}).headers["Set-Cookie"]
    assert {"httponly", "samesite=strict"} <= set(cookie.lower().split("; "))
    assert secret not in cookie
    assert "Secure" not in cookie
    for method, path in operations(settled):
        if path not in PUBLIC:
            assert ask(browser, method, path, "batch").status_code == (200 if method == "GET" else 401), path
    assert settled.holding(browser.cookies[sign_in.COOKIE]).get("/api/v1/plan").status_code == 401
    settled.store.tokens.revoke(token.id, 1)
    assert browser.get("/api/v1/plan").status_code == 401
    behind_tls = browser.post("/sign-in", data={"token": OPERATOR}, headers={"X-Forwarded-Proto": "https"})
    assert "Secure" in behind_tls.headers["Set-Cookie"]


def test_a_cookie_expires_and_cannot_be_extended(monkeypatch):
    cookie = sign_in.issue("digest")
    expiry, rest = cookie.split(".", 1)
    assert sign_in.is_valid(cookie, ["other", "digest"])
    assert not sign_in.is_valid(f"{int(expiry) + 1}.{rest}", ["digest"])
    monkeypatch.setattr(sign_in, "LIFE_SECONDS", -1)
    assert not sign_in.is_valid(sign_in.issue("digest"), ["digest"])


def test_signing_out_ends_every_copy_of_that_cookie_for_good_and_no_other(settled, tmp_path):
    settled.tenant("batch")
    browsers = settled.holding(None), settled.holding(None)
    for one in browsers:
        one.post("/sign-in", data={"token": OPERATOR})
    copied, other = ({"Cookie": f"{sign_in.COOKIE}={one.cookies[sign_in.COOKIE]}"} for one in browsers)
    assert "Sign out" in settled.client.get("/", headers=copied).text
    assert "Set-Cookie" not in settled.client.post("/sign-out").headers
    assert browsers[0].post("/sign-out").headers["Location"] == "sign-in"
    with site_in(tmp_path) as restarted:
        replies = [restarted.client.get("/api/v1/status", headers=one) for one in (copied, other)]
    assert [one.status_code for one in replies] == [401, 200]


@pytest.mark.parametrize("table", ["tokens", "plans"])
def test_probes_answer_when_the_state_fails_and_tell_a_stranger_nothing(site, tmp_path, table):
    site.tenant("batch")
    site.store.execute(f"DROP TABLE {table}")
    replies = {path: site.client.get(path) for path in ("/healthz", "/metrics", "/readyz", "/api/v1/plan")}
    expected = [200, 200, 200, 503] if table == "tokens" else [200, 200, 503, 401]
    assert [reply.status_code for reply in replies.values()] == expected
    assert not any(str(tmp_path) in reply.text or "batch" in reply.text for reply in replies.values())


def test_a_tenant_that_has_left_reads_its_statements_and_cannot_declare(settled, tmp_path):
    secret = settled.store.tokens.create("batch", 0)[1]
    with site_in(tmp_path, tenants={"web": None, "batch2": 0.1}) as site:
        tenant = site.holding(secret)
        assert len(tenant.get("/api/v1/statements").json()["entries"]) == 1
        reply = ask(tenant, "PUT", "/api/v1/declaration")
        assert reply.status_code == 404
        assert "batch2" not in reply.text


@pytest.mark.parametrize("made_by", ["configuration", "command"])
def test_a_read_only_token_opens_every_read_and_no_write(tmp_path, made_by):
    secret = "reader-0123456789abcdef"
    with settled_site(tmp_path, daemon={"read_token": secret, "metrics_token": SCRAPER}) as site:
        if made_by == "command":
            secret = command(site.config, "token", "create", "--read-only").stdout.strip()
            assert "reader" in command(site.config, "token", "list").stdout
        site.tenant("batch")
        reader, browser, before = site.holding(secret), site.holding(None), stored(site)
        for method, path in operations(site):
            if path not in PUBLIC:
                assert ask(reader, method, path, "batch").status_code == (200 if method == "GET" else 403), (
                    path
                )
        assert stored(site) == before
        assert 'tenant="batch"' in reader.get("/metrics").text
        assert browser.post("/sign-in", data={"token": secret}).status_code == 303
        assert browser.get("/").status_code == 200


def test_a_read_only_token_does_not_turn_writes_on(tmp_path):
    with settled_site(tmp_path, daemon={"operator_token": None}) as site:
        reader = site.holding(site.store.tokens.create(None, 0, read_only=True)[1])
        assert "writes are off" in ask(reader, "PUT", "/api/v1/declaration", "batch").json()["error"]


def test_the_operators_token_is_refused_as_the_read_only_one(tmp_path):
    with (
        pytest.raises(InputError, match=r"read_token.*could write"),
        site_in(tmp_path, daemon={"read_token": OPERATOR}),
    ):
        pass


@pytest.mark.parametrize("guess_at", ["/sign-in", "/tenant", "/api/v1/plan"])
def test_after_ten_wrong_tokens_an_address_waits_and_learns_nothing(settled, monkeypatch, guess_at):
    tenant = settled.tenant("batch")

    def send(token, path=guess_at, **headers):
        if path == "/api/v1/plan":
            return settled.client.get(path, headers=headers | {"Authorization": f"Bearer {token}"})
        return settled.client.post(path, data={"do": "sign-in", "token": token}, headers=headers)

    assert {send(f"guess-{number}").status_code for number in range(10)} <= {401, 403}
    for path in ("/sign-in", "/tenant", "/api/v1/plan"):
        wrong, right = send("guess-10", path), send(OPERATOR, path)
        assert (wrong.status_code, right.status_code, wrong.text) == (429, 429, right.text)
        assert 0 < int(wrong.headers["Retry-After"]) <= 600
        assert "try again in 10 min" in wrong.text
    assert tenant.get("/api/v1/statements").status_code == 200
    assert settled.client.get("/healthz").status_code == settled.operator.get("/readyz").status_code == 200
    # As a proxy on the same host reports another client.
    assert send(OPERATOR, "/api/v1/plan", **{"X-Forwarded-For": "192.0.2.7"}).status_code == 200
    monkeypatch.setattr(attempts, "WINDOW_SECONDS", 0)
    assert send(OPERATOR, "/sign-in").status_code == 303


def test_guesses_lock_out_no_client_that_was_working_and_a_stale_token_counts_once(settled):
    settled.tenant("batch")
    assert {settled.holding("stale").get("/api/v1/plan").status_code for _ in range(15)} == {401}
    assert settled.operator.get("/api/v1/decision").status_code == 200
    statuses = [settled.holding(f"guess-{number}").get("/api/v1/plan").status_code for number in range(11)]
    assert statuses == [401] * 9 + [429] * 2
    assert settled.operator.get("/api/v1/decision").status_code == 200


def test_an_ipv6_network_counts_as_one_address_and_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(attempts, "MOST_ADDRESSES", 3)
    seen = attempts.Attempts()
    for number in range(10):
        seen.note_failure(f"2001:db8::{number}", str(number))
        seen.note_failure("::ffff:192.0.2.1", str(number))
    waits = [seen.wait_seconds(one) > 0 for one in ("2001:db8::ffff", "192.0.2.1", "2001:db8:0:1::")]
    assert waits == [True, True, False]
    seen.note_failure("::ffff:192.0.2.2", "0")
    assert seen.wait_seconds("2001:db8::1") == 0
