"""The alert rules, by promtool."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support.programs import require

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "deploy/prometheus"
RULES = [
    rule for group in yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"] for rule in group["rules"]
]


def promtool(*arguments):
    done = subprocess.run([require("promtool"), *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_rules_are_valid():
    promtool("check", "rules", "--lint-fatal", FOLDER / "alerts.yml")


def test_the_rules_pass_their_tests():
    promtool("test", "rules", FOLDER / "alerts_test.yml")


def test_every_alert_has_a_case_in_which_it_fires_and_one_in_which_it_does_not():
    cases = yaml.safe_load((FOLDER / "alerts_test.yml").read_text())["tests"]
    outcomes = {
        (
            re.fullmatch(r'ALERTS\{alertname="(\w+)", alertstate="firing"\}', check["expr"])[1],
            bool(check["exp_samples"]),
        )
        for case in cases
        for check in case["promql_expr_test"]
    }
    assert outcomes == {(rule["alert"], fires) for rule in RULES for fires in (True, False)}


@pytest.mark.parametrize("folder", ["prometheus", "container"])
def test_the_scrape_configurations_are_valid(folder, tmp_path):
    text = (ROOT / "deploy" / folder / "prometheus.yml").read_text()
    (tmp_path / "prometheus.yml").write_text(text.replace("/run/secrets/metrics_token", "upmrd.token"))
    (tmp_path / "upmrd.token").write_text("token")
    shutil.copy(FOLDER / "alerts.yml", tmp_path)
    promtool("check", "config", tmp_path / "prometheus.yml")
