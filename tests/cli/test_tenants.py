"""The commands that work on the daemon's state: card, declare, token, statements and event."""

import json
import os
import re
import shlex
import subprocess
from pathlib import Path
from string import Template

import pytest

from tests.support.api import PATHLIKE, command, hour, settled_site, write_config
from tests.support.programs import require
from tests.support.site import FORMULA
from upmrd.model.errors import InputError

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def site(tmp_path):
    with settled_site(tmp_path) as site:
        yield site


def said(site, *arguments):
    return " ".join(command(site.config, *arguments).stdout.split())


def document(site, *arguments):
    return json.loads(command(site.config, *arguments, "--json").stdout)


def test_commands_and_routes_give_the_same_documents(site):
    command(site.config, "event", "add", "2026-03-03T17:00", "2026-03-03T18:00", 9e4)
    pairs = {
        "card": ["card"],
        "declarations": ["declare"],
        "declaration?tenant=batch": ["declare", "batch"],
        "statements": ["statements"],
        "statements?tenant=web&at=2026-03-02": ["statements", "--tenant", "web", "--at", "2026-03-02"],
        "events": ["event", "list"],
    }
    for route, arguments in pairs.items():
        assert document(site, *arguments) == site.client.get(f"/api/v1/{route}").json(), route
    csv = command(site.config, "statements", "--csv").stdout
    assert csv == site.client.get("/api/v1/statements.csv").text


def test_declare_goes_by_the_daemons_clock_and_says_what_it_reveals(site):
    text = said(site, "declare", PATHLIKE, 6)
    assert f"{PATHLIKE} grants 6 h, for work from {hour(37).isoformat()}." in text
    assert "the configuration has 0.04568, which is OUTSIDE that range" in text
    assert "its work is never held" in said(site, "declare", PATHLIKE, "--withdraw")
    history = site.store.pool().declarations.history(PATHLIKE)
    assert [(one.deadline_hours, one.declared_by) for one in history[1:]] == [
        (6, "operator"),
        (None, "operator"),
    ]
    assert re.search(r"batch 4 h 4 h [\d.]+ 0.01235 [\d.]+ to [\d.]+ OUTSIDE", said(site, "declare"))
    assert re.search(
        r"This cycle, 3 Mar 2026 .* 6 h [\d.]+ .* whole slots .* repriced .* Next cycle, 4 Mar 2026",
        said(site, "card"),
    )


def test_a_token_is_shown_once_and_the_first_comes_with_a_warning(tmp_path):
    with settled_site(tmp_path, daemon={"operator_token": None}, pricing={"undeclared": "predicted"}) as site:
        first = command(site.config, "token", "create", FORMULA)
        for warning in ("need the operator's token", "the operator has no token", "never_deferred"):
            assert warning in first.stderr
        secret = first.stdout.strip()
        assert site.holding(secret).get("/api/v1/declaration").json()["tenant"] == FORMULA
        assert site.holding(document(site, "token", "create", "--operator")["token"]).get("/").is_success
        assert "operator" not in command(site.config, "token", "create", "web").stderr
        assert document(site, "token", "revoke", 1)["revoked_at"] == hour(36.5).isoformat()
        listed = document(site, "token", "list")
        assert [(one["tenant"], bool(one["revoked_at"])) for one in listed] == [
            (FORMULA, True),
            (None, False),
            ("web", False),
        ]
        assert secret not in said(site, "token", "list") + str(listed)
        with pytest.raises(InputError, match="no token with that id") as refusal:
            command(site.config, "token", "revoke", secret)
        assert secret not in str(refusal.value)


def test_a_correction_shows_in_the_statement(site):
    assert "corrected" not in said(site, "statements")
    correction = ["correct", "web", "--at", "2026-03-02", "--reason", "Outage", "--key", "k"]
    for outcome in ("is added", "was already there"):
        text = said(site, "statements", *correction, "--usage-charge", "-1000.5")
        assert f"{outcome}. It changes the amount due by -1,000.50 USD." in text
    text = said(site, "statements")
    assert "Corrections -1,000.50 0.00 -1,000.50 Total as corrected" in text
    assert "web, entry 2: Outage" in text


def test_a_statement_says_when_its_waits_are_estimates(site):
    assert "Waits and late work are estimates" in said(site, "statements")
    site.config.write_text(site.config.read_text() + '\n[measured.served]\nsource = "demo"\n')
    assert "Waits and late work are estimates" not in said(site, "statements")


def test_a_preview_says_whether_the_cap_can_be_met_and_stores_nothing(site):
    times = "2026-03-03T17:00", "2026-03-03T19:00"
    assert "The cap can be met, at an extra cost of 0 USD." in said(site, "event", "preview", *times, 9e4)
    assert "The cap CANNOT be met. The lowest that can is" in said(site, "event", "preview", *times, 10)
    assert said(site, "event", "list", "--all") == "There is no event."


def test_bad_input_names_the_fix(site):
    cases = {
        "declare bacth 4": "did you mean 'batch'",
        "declare batch nan": "from 0 to 168",
        "declare batch 4 --withdraw": "give no hours",
        "token create": "name a tenant or give --operator",
        "token create web --operator": "not both",
        "token create nobody": "no such tenant",
        "statements --at 3/2/2026": "YYYY-MM-DD",
        "statements --tenant \udcff": "no such tenant",
        "statements --csv --json": "choose one",
        "statements --json correct web --at 2026-03-02 --reason r --key k --reward 1": "after `correct`",
        "event add 2026-03-03T17:00 2026-03-03T19:00 nan": "cap_kw:",
        "event cancel 7": "no event with that id",
    }
    for line, fix in cases.items():
        with pytest.raises(InputError, match=fix):
            command(site.config, *line.split())


def test_no_state_is_made_where_no_daemon_has_run(tmp_path):
    with pytest.raises(InputError, match="start `upmrd run` first"):
        command(write_config(tmp_path), "token", "create", "--operator")
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize(("page", "at_least"), [("tenants.md", 20), ("api.md", 4), ("demand-response.md", 4)])
def test_the_commands_in_the_docs_run(site, page, at_least):
    script = "".join(re.findall(r"```sh\n(.*?)```", (DOCS / page).read_text(), re.S)).replace("\\\n", "")
    lines, variables = script.replace("http://127.0.0.1:9787", site.url).splitlines(), {}
    assert len(lines) >= at_least
    for line in lines:
        variable, inner = re.fullmatch(r"(?:(\w+)=\$\()?(.*?)(?:\)| > \S+)?", line).groups()
        program, *arguments = shlex.split(Template(inner).substitute(variables))
        if program == "upmrd":
            printed = command(site.config, *arguments).stdout
        else:
            assert arguments[-1].startswith(f"{site.url}/")
            environment = os.environ | {"no_proxy": "*"}
            printed = subprocess.check_output([require(program), *arguments], text=True, env=environment)
        assert printed.strip(), line
        variables[variable] = printed.strip()
