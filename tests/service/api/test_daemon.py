import json
import math
from decimal import Decimal

import pytest

from tests.support.api import OPERATOR, START, client_of, command, hour, write_config
from tests.support.browser import chromium, visit
from tests.support.daemon import Daemon
from tests.support.site import FORMULA, SCRIPT
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("daemon")
    write_config(folder)
    with Daemon(folder, config=None, at=START) as daemon:
        daemon.token = daemon.command("token", "create", "batch").stdout.strip()
        yield daemon


def test_from_rate_card_to_declaration_to_statement(daemon):
    with client_of(daemon.url, daemon.token) as tenant, client_of(daemon.url, OPERATOR) as operator:
        card = daemon.get("/api/v1/card").json()["current"]
        item = card["items"][4]
        assert item["reward_per_unit"] == pytest.approx(card["reward_factor"] * math.log(5))
        daemon.move(hour(11.5))
        declared = tenant.put("/api/v1/declaration", json={"deadline_hours": item["deadline_hours"]}).json()
        assert declared["counts_from"] == hour(12).isoformat()
        assert item.items() <= declared["earns"].items()
        for number in range(12, 25):
            daemon.move(hour(number))

        (statement,) = tenant.get("/api/v1/statements").json()["entries"]
        before, after = statement["terms"]
        assert (before["reward_per_unit"], after["reward_per_unit"]) == (0, item["reward_per_unit"])
        assert (
            statement["reward"]
            == f"{after['requests'] / card['requests_per_unit'] * item['reward_per_unit']:.2f}"
        )
        assert 0 < statement["longest_delay_hours"] <= 4
        assert statement["late_requests"] == 0
        (books,) = operator.get("/api/v1/books").json()
        assert Decimal(statement["reward"]) == Decimal(repr(books["totals"]["reward"])) > 0

        # A command reaches the running daemon, which decides the current slot again.
        command(daemon.config, "event", "add", hour(24).isoformat(), hour(25).isoformat(), 15_000)
        wait_until(lambda: operator.get("/api/v1/decision").json()["cap_kw"] == 15_000, "the cap")
        spare = json.loads(command(daemon.config, "token", "create", "web", "--json").stdout)
        with client_of(daemon.url, spare["token"]) as other:
            assert other.get("/api/v1/statements").json()["entries"][0]["reward"] == "0.00"
            command(daemon.config, "token", "revoke", spare["id"])
            assert other.get("/api/v1/statements").status_code == 401
    assert not any(token in daemon.log for token in (daemon.token, OPERATOR, spare["token"]))


def test_the_page_in_a_browser_through_the_sign_in(daemon):
    with chromium() as browser, visit(browser, f"{daemon.url}/") as seen:
        assert seen.page.inner_text("h1") == "Sign in"
        seen.page.fill("#token", OPERATOR)
        seen.page.click("button")
        seen.page.wait_for_url(f"{daemon.url}/")
        drawn = seen.charts()
        assert all(drawn[name] for name in ("power", "load", "price", "profit")), drawn
        assert SCRIPT in seen.text()
        assert FORMULA in seen.text()
        assert seen.page.evaluate("document.cookie") == ""
        assert seen.page.evaluate("fetch('api/v1/plan').then((reply) => reply.status)") == 200
        assert (seen.errors, seen.outside) == ([], [])
