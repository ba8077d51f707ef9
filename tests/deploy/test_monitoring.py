"""A real Prometheus scrapes a real daemon, and every shipped query is put to one or the other."""

import json
import re
import subprocess
import time
from datetime import datetime, timedelta
from itertools import combinations
from pathlib import Path

import pytest
import yaml

from tests.support.aggregator import contract, write_events
from tests.support.campus import steady_weather
from tests.support.daemon import Daemon
from tests.support.grid import alerts_only
from tests.support.programs import require
from tests.support.prometheus import prometheus
from tests.support.site import battery, configured
from tests.support.waiting import wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/upmrd.json").read_text())
TARGETS = [(panel, target) for panel in DASHBOARD["panels"] for target in panel.get("targets", ())]
INFINITY = "yesoreyeram-infinity-datasource"
METRICS_TOKEN, OPERATOR_TOKEN = "metrics-0123456789", "operator-0123456789"
OPERATOR = {"Authorization": f"Bearer {OPERATOR_TOKEN}"}
CONFIG = configured(
    battery=battery(4000, 2000, wear_per_kwh=0.05),
    tariff=[
        {"source": "sceg"},
        alerts_only(months=[3]),
        contract(path="events.csv", per_kwh=1e-6, per_kw_month=0, firm_kw=1e6, penalty_per_kwh=1),
    ],
    exporters=[{"name": "files", "path": "out"}],
    daemon={"metrics_token": METRICS_TOKEN, "operator_token": OPERATOR_TOKEN},
)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """As in production, a tenant has a token. A paid event is booked, and the current slot is under a cap."""
    folder = tmp_path_factory.mktemp("daemon")
    first, later = (datetime.fromisoformat(one) for one in ("2024-03-01T00:00Z", "2024-03-04T14:00Z"))
    write_events(folder, [(one, one + timedelta(hours=1)) for one in (first, later)], notice_hours=100)
    with Daemon(
        folder, configured(CONFIG, **steady_weather(folder, "2024-02-20", 20)), at="2024-03-01T00:00Z"
    ) as daemon:
        for command in (
            "token create batch",
            "event add 2024-03-01T01:00Z 2024-03-01T02:00Z 90000",
            "peak add 2024-03-01T17:00Z 2024-03-01T18:00Z --chance 0.01",
        ):
            done = daemon.command(*command.split())
            assert done.returncode == 0, done.stderr
        daemon.move(hours=1)
        yield daemon


@pytest.fixture(scope="module")
def server(daemon, tmp_path_factory):
    """On the shipped configuration, but for the port and the intervals."""
    folder = tmp_path_factory.mktemp("prometheus")
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "2s", "evaluation_interval": "1s"}
    (job,) = config["scrape_configs"]
    job["static_configs"] = [{"targets": [f"127.0.0.1:{daemon.port}"]}]
    (folder / job["authorization"]["credentials_file"]).write_text(f"{METRICS_TOKEN}\n")
    with prometheus(folder, config=config, rule_files=[DEPLOY / "prometheus/alerts.yml"]) as server:
        wait_until(lambda: server.query("upmrd_job_duration_seconds"), "the first scrape")
        yield server


def with_variables(text, daemon):
    return text.replace("$instance", f"127.0.0.1:{daemon.port}")


def test_prometheus_holds_the_daemons_orders_and_the_contracts_metrics(daemon, server):
    (machines,) = server.query("upmrd_schedule_machines")
    assert float(machines["value"][1]) == daemon.get("/api/v1/decision", headers=OPERATOR).json()["machines"]
    promised = "plan_timestamp_seconds cycle_start_timestamp_seconds reward_factor schedule_power_watts"
    assert [name for name in promised.split() if not server.query(f"upmrd_{name}")] == []
    assert {one["metric"]["source"] for one in server.query("upmrd_source_up == 1")} == {
        "demo",
        "sceg",
        "coincident",
        "demand_response",
        "gpu/demo",
        "solar",
        "carbon",
    }


def test_promtool_accepts_the_daemons_page_of_metrics(daemon):
    page = daemon.get("/metrics", headers={"Authorization": f"Bearer {METRICS_TOKEN}"}).raise_for_status()
    done = subprocess.run([require("promtool"), "check", "metrics"], input=page.content, capture_output=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, b"")


def test_every_metric_in_an_alert_exists_and_nothing_is_found_wrong(server):
    names = set(re.findall(r"\bupmrd_\w+", (DEPLOY / "prometheus/alerts.yml").read_text()))
    assert len(names) > 15
    assert [name for name in names if not server.query(name)] == []

    def remarked():
        (group,) = server.api("rules")["groups"]
        active = {rule["name"] for rule in group["rules"] if rule["alerts"]}
        settled = "UpmrdLoadGenerated" in active and "UpmrdDown" not in active
        return settled and (active, {rule["health"] for rule in group["rules"]})

    # By Prometheus's own clock, the paid event is due.
    assert wait_until(remarked, "the rules to see a scrape") == (
        {"UpmrdLoadGenerated", "UpmrdPaidEventAhead"},
        {"ok"},
    )


def test_every_dashboard_query_returns_series_with_the_labels_of_its_legend(daemon, server):
    queries = [target for panel, target in TARGETS if panel["datasource"]["type"] == "prometheus"]
    assert len(queries) > 30
    for target in queries:
        series = server.query(with_variables(target["expr"], daemon))
        assert series, target["expr"]
        assert set(re.findall(r"\{\{(\w+)\}\}", target["legendFormat"])) <= series[0]["metric"].keys()


def test_the_dashboards_variables_have_values(daemon, server):
    values = {}
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            match = {"match[]": with_variables(series, daemon)}
            values[variable["name"]] = server.api(f"label/{label}/values", **match)
    assert values == {"instance": [f"127.0.0.1:{daemon.port}"], "currency": ["USD"]}


def test_every_infinity_query_finds_its_columns_in_the_api(daemon):
    queries = [target for panel, target in TARGETS if panel["datasource"]["type"] == INFINITY]
    assert len(queries) == 5
    for target in queries:
        url = target["url"]
        for macro, instant in (("timeFrom", daemon.now), ("timeTo", daemon.now + timedelta(hours=48))):
            url = url.replace(f"${{__{macro}:date:iso}}", f"{instant:%Y-%m-%dT%H:%M:%S}.254Z")
        rows = daemon.get(url, headers=OPERATOR).raise_for_status().json()
        for key in filter(None, target["root_selector"].split(".")):
            rows = rows[key]
        assert len(rows) > 1
        for column in target["columns"]:
            values = [row[column["selector"]] for row in rows]
            if column["type"] == "timestamp":
                assert all(datetime.strptime(value, "%Y-%m-%dT%H:%M:%S%z") > daemon.now for value in values)
            else:
                assert {type(value) for value in values} <= {int, float}, column


def test_kedas_query_gives_the_tenants_limit_and_opens_fully_without_one(daemon, server):
    spec = yaml.safe_load((DEPLOY / "prometheus/keda.yaml").read_text())["spec"]
    ((query,), whole_pool) = (
        [trigger["metadata"]["query"] for trigger in spec["triggers"]],
        spec["maxReplicaCount"],
    )
    limit = daemon.get("/api/v1/decision", headers=OPERATOR).json()["tenants"]["batch"]["machines"]
    (now,), (silent,) = server.query(query), server.query(query, time=time.time() + 150)
    assert [float(one["value"][1]) for one in (now, silent)] == [limit, whole_pool]
    (rise,) = spec["advanced"]["horizontalPodAutoscalerConfig"]["behavior"]["scaleUp"]["policies"]
    assert (spec["fallback"]["replicas"], rise["type"], rise["value"]) == (whole_pool, "Pods", whole_pool)


def test_panels_do_not_overlap_and_use_the_provisioned_data_sources():
    def cells(x, y, w, h):
        return {(column, row) for column in range(x, x + w) for row in range(y, y + h)}

    for first, second in combinations(DASHBOARD["panels"], 2):
        assert first["id"] != second["id"]
        assert not cells(**first["gridPos"]) & cells(**second["gridPos"]), first["title"]
    provisioned = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/upmrd.yml").read_text())
    variables = [one for one in DASHBOARD["templating"]["list"] if one["type"] == "datasource"]
    assert {one["query"] for one in variables} == {one["type"] for one in provisioned["datasources"]}
    used = {(panel["datasource"]["uid"], panel["datasource"]["type"]) for panel, _ in TARGETS}
    assert used == {(f"${{{one['name']}}}", one["query"]) for one in variables}
