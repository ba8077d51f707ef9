"""The pages of a real daemon, in Chromium, beside a site that knows the truth."""

import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from tests.support.browser import visit
from tests.support.daemon import Daemon
from tests.support.engine import hour
from tests.support.plant import Plant, engine_of, plant_config
from tests.support.site import LOSSES, tenants
from upmrd.books.statements import correct
from upmrd.offers.declarations import Declarations
from upmrd.records.statements import CorrectionRequest

TOKEN = "an-operator-token-for-tests"
OPERATOR = {"Authorization": f"Bearer {TOKEN}"}


def number(text):
    return Decimal(text.replace(",", "") or 0)


def config_of(**tables):
    return plant_config(daemon={"operator_token": TOKEN}, **tables)


def step(daemon, plant, count, alter=None):
    """Bring the daemon to that hour, and have the site follow its decision."""
    plant.publish(count, alter)
    daemon.move(hour(count))
    decision, offer = daemon.get("/api/v1/decision").json(), daemon.get("/api/v1/plan").json()["offer"]
    waits = {name: int(one["deadline_hours"]) for name, one in offer["tenants"].items()}
    plant.run(count, decision["ceiling_requests"], decision["machines"], waits)


def agreed_figures(daemon, seen):
    """Those of the API, once the page and the metrics are found to give the same."""
    seen.page.reload()
    figures = daemon.get("/api/v1/status").json()["figures"]
    metrics = dict(re.findall(r"^upmrd_(\w+) (\S+)$", daemon.get("/metrics").text, re.M))
    names = {"saving": "cycle_saving", "reward": "cycle_reward", "bill": "cycle_bill"}
    names |= {"peak_kw": "cycle_peak_watts", "cap_at_risk_kw": "cap_at_risk_watts"}
    for key, name in names.items():
        assert float(metrics[name]) == pytest.approx(figures[key] * (1000 if key.endswith("kw") else 1))
    tiles = {
        one.locator("dt").inner_text(): one.locator(".figure").inner_text()
        for one in seen.page.locator(".tiles > div").all()
    }
    table = seen.page.locator(".card", has_text="This cycle so far").first
    shown = {"saving": tiles["Saved so far"].split()[0], "peak_kw": tiles["Peak so far"].split()[0]}
    for key, row in (("bill", "^Bill"), ("reward", "^Reward")):
        shown[key] = table.locator("tr", has_text=re.compile(row)).locator("td").nth(2).inner_text()
    assert {key: float(number(one)) for key, one in shown.items()} == pytest.approx(
        {key: figures[key] for key in shown}, abs=0.5
    )
    rewards = seen.page.locator("#tenants-so-far td:nth-child(3)").all_inner_texts()
    assert float(sum(map(number, rewards))) == pytest.approx(figures["reward"], abs=0.02)
    assert ("Paused" in seen.page.inner_text("h1")) == (metrics["paused"] == "1.0")
    return figures


def test_the_page_the_api_and_the_metrics_agree_in_mid_cycle_in_an_outage_and_in_a_pause(tmp_path, browser):
    plant, config = Plant(tmp_path), config_of(control={"peak_so_far_kw": 798.82})
    with engine_of(plant, config) as engine:
        plant.operate(engine, 6, 10)
    with Daemon(tmp_path, config, at=hour(10)) as daemon, visit(browser, f"{daemon.url}/") as seen:
        assert plant.power["kw"][hour(6) : hour(9)].max() < agreed_figures(daemon, seen)["peak_kw"] == 798.82
        assert seen.page.inner_text("h1") == "Healthy"
        assert re.search(r"saving so far is negative\. Rewards cost [\d.]+.*That is usual", seen.text())

        plant.power.loc[hour(14)] = 2500
        plant.publish(16)
        (tmp_path / "load.csv").unlink()
        daemon.move(hour(16))
        assert agreed_figures(daemon, seen)["peak_kw"] == 2500
        problems = seen.page.locator(".problem li").all_inner_texts()
        assert (len(problems), problems[0].startswith("upmrd cannot read the load: ")) == (2, True), problems
        assert problems[1] == "This slot runs in fallback mode."
        assert "The meter has since read 2,500 kW" in seen.text()
        seen.page.get_by_role("button", name="Whole cycle").click()
        labels = seen.page.locator("[data-chart=power] .shape-label-text")
        labels.nth(1).wait_for()
        now, plan = (one.bounding_box() for one in labels.all())
        assert abs(now["y"] - plan["y"]) > now["height"]

        plant.power.loc[hour(14)] = 700
        step(daemon, plant, 17)
        ahead = {"from": hour(18).isoformat(), "to": hour(40).isoformat()}
        assert any(row["backlog_requests"] for row in daemon.get("/api/v1/schedule", params=ahead).json())
        daemon.request("PUT", "/api/v1/pause", headers=OPERATOR).raise_for_status()
        step(daemon, plant, 18)
        assert agreed_figures(daemon, seen)["peak_kw"] < 1500
        assert "not followed while paused" in seen.page.inner_text(".tiles")
        rows = daemon.get("/api/v1/schedule", params=ahead | {"from": hour(19).isoformat()}).json()
        assert {(row["backlog_requests"], row["power_kw"] - row["baseline_power_kw"]) for row in rows} == {
            (0, 0)
        }
        assert seen.errors == []


def test_a_cap_is_followed_from_entered_to_met_on_a_phone(tmp_path, browser):
    def stalled(name, table, count):
        if name == "power":
            table.loc[hour(19) :] = np.nan

    def enter(cap_kw):
        cap = {"start": hour(18).isoformat(), "end": hour(20).isoformat(), "cap_kw": cap_kw}
        heard = len(daemon.notices)
        daemon.request("POST", "/api/v1/events", json=cap, headers=OPERATOR).raise_for_status()
        daemon.wait_for_update(heard)

    def standing():
        seen.page.reload()
        cell = seen.page.locator("#caps td").last
        assert cell.bounding_box()["x"] + cell.bounding_box()["width"] <= 360
        return seen.page.inner_text("h1"), cell.inner_text()

    plant, config = Plant(tmp_path), config_of()
    with engine_of(plant, config) as engine:
        plant.operate(engine, 0, 15)
    with Daemon(tmp_path, config, at=hour(15)) as daemon, visit(browser, f"{daemon.url}/", width=360) as seen:
        enter(300)
        health, outcome = standing()
        assert (health, outcome.split(",")[0]) == ("Needs attention", "at risk")
        urgent_kw = 0.012 * plant.load.at[hour(19), "web"]
        assert agreed_figures(daemon, seen)["cap_at_risk_kw"] > 0.8 * urgent_kw - 300
        daemon.request("DELETE", "/api/v1/events/1", headers=OPERATOR).raise_for_status()
        step(daemon, plant, 16)
        enter(1000)
        health, outcome = standing()
        assert (health, outcome.split(",")[0]) == ("Healthy", "coming")
        for count in (17, 18, 19):
            step(daemon, plant, count)
        assert standing()[1].startswith(f"running, a peak of {plant.power.at[hour(18), 'kw']:,.0f} kW so far")
        for count in range(20, 25):
            step(daemon, plant, count, stalled)
        assert standing()[1].startswith("not known, for want of meter readings")
        assert "measured.power is down: no data since Mon 6 May 19:00" in seen.text()
        step(daemon, plant, 25)
        peak_kw = plant.power["kw"][hour(18) : hour(19)].max()
        assert standing() == ("Healthy", f"met, with a peak of {peak_kw:,.0f} kW")


@pytest.mark.parametrize(("price", "verb"), [(30.0, "You pay"), (0.0, "You are paid")])
def test_a_corrected_statement_is_worked_out_from_the_page_alone(tmp_path, browser, price, verb):
    listed = [one | {"deadline_hours": 1, "price_per_unit": price} for one in tenants(LOSSES)[1:]]
    plant, config = Plant(tmp_path), config_of(tenants=tenants(LOSSES)[:1] + listed)
    with engine_of(plant, config) as engine:
        plant.operate(engine, 0, 23)
        Declarations(engine.agreements, hour(23.5)).declare("batch", 2, "tenant")
        plant.operate(engine, 24, 48)
        plant.load.loc[[hour(23), hour(40)], "batch"] += 3333
        plant.operate(engine, 49, 54)
        asked = {"at": "2024-05-06", "usage_charge": "15.30", "reward": "-2", "idempotency_key": "a"}
        correct(engine.store, "UTC", CorrectionRequest(tenant="batch", reason="Agreed", **asked), hour(54))
        secret = engine.store.tokens.create("batch", 0)[1]
    with (
        Daemon(tmp_path, config, at=hour(54)) as daemon,
        visit(browser, f"{daemon.url}/tenant", width=360) as seen,
    ):
        page, due, rated = seen.page, 0, 0
        page.get_by_label("The token that your operator gave you").fill(secret)
        page.get_by_role("button", name="Sign in").click()
        page.locator(".lines").wait_for()
        for row in page.locator(".lines tbody tr:has(td)").all():
            name, charge, reward = row.locator("td").all_inner_texts()
            amount = number(charge or reward)
            if product := re.search(r"(\S+) requests × (\S+) ÷ (\S+)", name):
                quantity, rate, per = map(number, product.groups())
                amount, rated = round(quantity * rate / per, 2), rated + 1
                assert amount == number(charge or reward)
            due += amount if charge else -amount
        assert page.inner_text("#statements summary").endswith(f"{verb} {abs(due):,} USD")
        assert rated >= 4
        titles = page.locator(".lines tbody th").all_inner_texts()
        assert [one.split("\n")[0] for one in titles][:: len(titles) - 1] == [
            "Settled on 8 May 2024",
            f"Correction {len(titles) - 1}, on 8 May 2024",
        ]
        assert (seen.errors, seen.overflows()) == ([], False)


def test_a_rehearsals_clock_can_be_moved_once_tenants_have_tokens(tmp_path):
    def advance(**environment):
        command = (
            sys.executable,
            Path(__file__).parents[2] / "examples/advance_clock.py",
            daemon.clock_file,
            "2024-03-02",
        )
        return subprocess.run(
            command, env=daemon.environment | environment, capture_output=True, text=True, timeout=120
        )

    with Daemon(tmp_path, at="2024-03-01T22:00Z") as daemon:
        with daemon.store() as store:
            store.tokens.create("batch", 0)
            secret = store.tokens.create(None, 0, read_only=True)[1]
        assert "export OPERATOR_TOKEN" in advance().stderr
        assert advance(OPERATOR_TOKEN=secret).stdout.startswith("It is 2024-03-02T00:00")
