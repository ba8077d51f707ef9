"""upmrd as a new user meets it: installed from a wheel or from git, far from the checkout."""

import json
import re
import subprocess
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

from tests.support.programs import free_port, require
from tests.support.waiting import wait_until
from tests.support.wheel import CHECKOUT, build_wheel, git_url, install, succeed


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    return install(build_wheel(tmp_path_factory.mktemp("dist")), tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="module")
def from_git(tmp_path_factory):
    return install(git_url(tmp_path_factory.mktemp("repository")), tmp_path_factory.mktemp("git"))


@pytest.fixture(params=["from_wheel", "from_git"])
def installed(request):
    return request.getfixturevalue(request.param)


def test_the_installed_code_is_what_runs(installed):
    code = "import upmrd, upmrd_sceg; print(upmrd.__file__); print(upmrd_sceg.__file__)"
    files = installed.run("python", "-c", code).splitlines()
    assert [Path(file).is_relative_to(installed.folder) for file in files] == [True, True]


def test_init_plan_and_run(installed, tmp_path):
    installed.run("upmrd", "init", cwd=tmp_path)
    plan = json.loads(installed.run("upmrd", "plan", "--json", cwd=tmp_path))
    assert 0 < plan["totals"]["bill"] < plan["baseline"]["bill"]
    assert json.loads(installed.run("upmrd", "plugins", "--json", cwd=tmp_path))["failures"] == []

    address, log = f"127.0.0.1:{free_port()}", tmp_path / "daemon.log"
    with log.open("w") as output:
        daemon = subprocess.Popen(
            [installed.folder / "bin/upmrd", "run"],
            cwd=tmp_path,
            env=installed.env | {"UPMRD_DAEMON__LISTEN": address},
            stdout=output,
            stderr=output,
        )

    def get(path):
        assert daemon.poll() is None, log.read_text()
        try:
            return httpx.get(f"http://{address}{path}", trust_env=False, timeout=30)
        except httpx.ConnectError:
            return httpx.Response(503)

    try:
        wait_until(lambda: get("/readyz").status_code == 200, "the daemon's first plan", seconds=300)
        assert get("/api/v1/plan").json()["offer"]["tenants"].keys() == plan["offer"]["tenants"].keys()
    finally:
        daemon.terminate()
        try:
            daemon.wait(timeout=60)
        finally:
            daemon.kill()


def test_the_plugin_guide_leads_to_a_plan_on_the_new_tariff(from_wheel, tmp_path):
    guide = (CHECKOUT / "docs/plugins.md").read_text(encoding="utf-8")
    (shown,) = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)
    script = "".join(re.findall(r"```sh\n(.*?)```", guide, re.DOTALL))
    assert script.endswith("upmrd plan\n")
    printed = succeed(require("sh"), "-ec", script, cwd=tmp_path, env=from_wheel.env)
    assert "2 passed" in printed

    site = tmp_path / "site"
    assert (site / "plugins/night_saver.py").read_text() == shown
    assert len(shown.splitlines()) < 30

    # Price the schedule here, from the guide's own words, to show that the plan is on the new tariff alone.
    plan = json.loads(from_wheel.run("upmrd", "plan", "--json", "--out", "out", cwd=site))
    schedule = pd.read_csv(site / "out/schedule.csv")
    hour = schedule["start"].str[11:13].astype(int)
    energy_charge = schedule["grid_kwh"] @ np.where(hour.between(6, 21), 0.09, 0.04)
    assert plan["totals"]["energy_charge"] == pytest.approx(energy_charge)
    assert plan["totals"]["demand_charge"] == pytest.approx(12 * plan["totals"]["peak_kw"])
