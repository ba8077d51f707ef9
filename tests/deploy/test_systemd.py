"""The unit and the production configuration, by systemd's own checks and `upmrd check`."""

import json
import math
import re
import shutil
import subprocess
import tomllib
from datetime import UTC, datetime
from pathlib import Path

from tests.support.programs import UPMRD, require, upmrd
from tests.support.prometheus import prometheus

SYSTEMD = Path(__file__).parents[2] / "deploy/systemd"


def analyze(*arguments):
    command = [require("systemd-analyze"), "--no-pager", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_the_unit_verifies_without_a_remark(tmp_path):
    # The program has to exist, so the one under test stands in for the installed one.
    unit = (SYSTEMD / "upmrd.service").read_text().replace("=/opt/upmrd/bin/upmrd ", f"={UPMRD} ")
    (tmp_path / "upmrd.service").write_text(unit)
    done = analyze("verify", "--recursive-errors=no", tmp_path / "upmrd.service")
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_units_exposure_is_at_most_two():
    done = analyze("security", "--offline=true", SYSTEMD / "upmrd.service")
    assert float(re.search(r"Overall exposure level for upmrd.service: ([\d.]+)", done.stdout)[1]) <= 2.0


def test_the_unit_the_installer_and_the_configuration_agree_on_paths():
    unit = dict(re.findall(r"^(\w+)=(.*)", (SYSTEMD / "upmrd.service").read_text(), re.MULTILINE))
    config = tomllib.loads((SYSTEMD / "config.toml").read_text())
    installer, daemon = (SYSTEMD / "install.sh").read_text(), config["daemon"]
    program, *_, file = unit["ExecStart"].split()
    assert daemon["state_dir"] == f"/var/lib/{unit['StateDirectory']}"
    assert f"-m venv {Path(program).parents[1]}\n" in installer
    assert f'config.toml" {file}\n' in installer
    for key in ("operator_token_file", "metrics_token_file"):
        assert str(Path(file).with_name(daemon[key])) in installer
    assert config["pricing"]["undeclared"] == "never_deferred"


def test_the_production_configuration_checks_against_a_real_prometheus(tmp_path):
    shutil.copy(SYSTEMD / "config.toml", tmp_path)
    for name in ("operator", "metrics"):
        (tmp_path / f"{name}.token").write_text(f"{name}-0123456789abcdef\n")
    now = int(datetime.now(UTC).timestamp())
    times = range(now - 9 * 86_400, now, 300)
    counter = [
        (time, 150 * (time - times[0]) + 5e5 * math.sin(time * math.tau / 86_400) + 5e5) for time in times
    ]
    samples = {
        f'requests_{kind}_total{{tenant="{tenant}"}}': counter
        for kind in ("submitted", "served", "held")
        for tenant in ("web", "batch", "reports")
    } | {"meter_power_watts": [(time, 2e7) for time in times]}
    with prometheus(tmp_path / "prometheus", samples=samples) as server:
        tables = ("WORKLOAD", "MEASURED__SERVED", "MEASURED__HELD", "MEASURED__POWER")
        environment = {f"UPMRD_{table}__URL": server.url for table in tables}
        environment["UPMRD_DAEMON__STATE_DIR"] = str(tmp_path / "state")
        done = upmrd("check", "--json", cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["found"].keys() == {
        "workload",
        "tariff",
        "measured.served",
        "measured.held",
        "measured.power",
    }
