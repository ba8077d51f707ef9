"""A site that counts GPU-hours and has no usage price never meets a request or a profit."""

import json
import re

import pytest

from tests.support.api import command
from tests.support.cluster import AT, CONFIG, first_cycle
from tests.support.daemon import Daemon
from tests.support.site import SCRIPT, configured


def words(text):
    """Of a page, what a reader sees: its text, and its charts' names."""
    return re.sub(r"<(script|style)\b.*?</\1>|<[^>]*>", " ", text, flags=re.DOTALL)


def foreign(text):
    return re.findall(r"(?i)\b(?:requests?|profit|revenue|usage charge)\b", words(text))


@pytest.mark.parametrize(
    ("unit", "name"),
    [
        ("gpu-HOURS", "gpu-hours"),
        ("MACHINES", "machine-hours"),
        ("Machine hours", "machine-hours"),
        ("vCPU_hours", "vCPU-hours"),
    ],
)
def test_any_spelling_counts_the_same_work_at_any_slot_length(cluster, unit, name):
    config = cluster.config(workload={"unit": unit, "forecast": "given"}, cycle={"slot_minutes": 30})
    plan = json.loads(command(config, "plan", "--at", AT, "--json").stdout)
    assert (plan["offer"]["unit_name"], plan["offer"]["requests_per_unit"]) == (name, 1)
    assert plan["offer"]["tenants"]["training"]["requests"] == pytest.approx(
        first_cycle(cluster.load)["training"].sum()
    )
    assert (plan["totals"]["revenue"], plan["totals"]["profit"]) == (None, None)


def test_a_released_configuration_in_machines_keeps_its_requests(cluster):
    config = cluster.config(
        workload={"unit": "machines"}, site={"requests_per_machine_hour": 20}, pricing={"price_per_unit": 30}
    )
    offer = json.loads(command(config, "plan", "--at", AT, "--json").stdout)["offer"]
    assert (offer["unit_name"], offer["requests_per_unit"]) == ("requests", 10_000)


@pytest.mark.parametrize("policy", ["log", "menu"])
@pytest.mark.parametrize(
    "arguments", [("plan",), ("compare",), ("backtest", "--cycles", 1)], ids=lambda one: one[0]
)
def test_commands_and_reports_speak_the_sites_unit(cluster, arguments, policy):
    out = cluster.folder / "out"
    said = command(cluster.config(pricing={"policy": policy}), *arguments, "--at", AT, "--out", out)
    report = (out / "report.html").read_text(encoding="utf-8")
    assert foreign(said.stdout + said.stderr + report) == []
    assert "GPU-hour" in words(report)


def test_the_card_the_pages_and_statements_speak_it_too(cluster):
    config = configured(CONFIG, pricing={"unit_name": f"{SCRIPT[:9]} GPU-hours"}, measured=None)
    with Daemon(cluster.folder, config, at=f"{AT}T06:00Z") as daemon:
        daemon.move(hours=49)
        page, metrics = daemon.get("/").text, daemon.get("/metrics").text
        token = {"Authorization": f"Bearer {daemon.command('token', 'create', 'training').stdout.strip()}"}
        pages = [page, daemon.get("/tenant", headers=token).text]
        printed = [
            daemon.command(*one).stdout for one in (["card"], ["statements"], ["declare", "training", 2])
        ]
        (entry,) = daemon.get("/api/v1/statements", headers=token).json()["entries"]
    for text in (*pages, *printed):
        assert (foreign(text), "GPU-hour" in text) == ([], True), text
    assert not any("</script> GPU" in text for text in pages)
    assert not re.search(r"^upmrd_\w*(profit|revenue)", metrics, re.MULTILINE)
    assert (entry["usage_charge"], entry["amount_due"]) == ("0.00", f"-{entry['reward']}")
    assert entry["requests"] == pytest.approx(first_cycle(cluster.load)["training"].sum())
