"""What can be checked of the image and the Compose file without a container engine."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from tests.support.loopback import Answer, Loopback
from tests.support.programs import free_port
from upmrd.config.file import read_config_file
from upmrd.plugin_host.configure import configure

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "deploy/container"
DOCKERFILE = (FOLDER / "Dockerfile").read_text()
COMPOSE = yaml.safe_load((FOLDER / "compose.yaml").read_text())


def bind_mounts(service):
    return [FOLDER / volume.split(":")[0] for volume in service["volumes"] if volume.startswith(".")]


def test_the_build_context_holds_all_that_the_build_reads():
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {
        "pyproject.toml",
        project["project"]["readme"],
        *project["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"],
        *re.findall(r"^COPY --chmod=\d+ (\S+)", DOCKERFILE, re.MULTILINE),
        *re.findall(r"/source/(\S+)", DOCKERFILE),
    }
    assert set(allowed) == needed
    assert [name for name in needed if not (ROOT / name).exists()] == []


@pytest.mark.parametrize("name", COMPOSE["services"])
def test_a_service_is_given_the_files_and_secrets_that_it_names_and_is_not_exposed(name):
    service = COMPOSE["services"][name]
    mounts = bind_mounts(service)
    assert [path for path in mounts if not path.exists()] == []
    files = [file for path in mounts for file in ([path] if path.is_file() else path.rglob("*.yml"))]
    text = "\n".join([str(service.get("environment")), *(file.read_text() for file in files)])
    assert set(re.findall(r"/run/secrets/(\w+)", text)) == set(service["secrets"]) <= set(COMPOSE["secrets"])
    assert [port for port in service.get("ports", ()) if not port.startswith("127.0.0.1:")] == []


def test_the_images_and_composes_variables_are_settings(tmp_path):
    variables = (
        dict(re.findall(r"(UPMRD_\w+)=(\S+)", DOCKERFILE)) | COMPOSE["services"]["upmrd"]["environment"]
    )
    for name in COMPOSE["secrets"]:
        (tmp_path / name).write_text(f"{name}-0123456789\n")
    variables = {key: value.replace("/run/secrets", str(tmp_path)) for key, value in variables.items()}
    settings = configure(read_config_file(ROOT / "config.toml", variables)).settings
    assert settings.pricing.undeclared == "never_deferred"
    assert settings.daemon.metrics_token.get_secret_value() == "metrics_token-0123456789"
    assert settings.daemon.operator_token.get_secret_value() == "operator_token-0123456789"
    assert settings.daemon.read_token.get_secret_value() == "read_token-0123456789"
    assert "operator_token" not in COMPOSE["services"]["grafana"]["secrets"]
    assert f"state:{settings.daemon.state_dir}" in COMPOSE["services"]["upmrd"]["volumes"]
    (scrape,) = yaml.safe_load((FOLDER / "prometheus.yml").read_text())["scrape_configs"]
    assert scrape["static_configs"] == [{"targets": [f"upmrd:{settings.daemon.address[1]}"]}]


def health_check(port):
    environment = os.environ | {"UPMRD_DAEMON__LISTEN": f"0.0.0.0:{port}"}
    return subprocess.run([sys.executable, FOLDER / "healthcheck.py"], env=environment, capture_output=True)


def test_the_health_check_passes_only_on_a_healthy_answer():
    with Loopback(Answer(), Answer(status=503)) as server:
        assert [health_check(server.server_port).returncode for _ in range(2)] == [0, 1]
    assert {request.path for request in server.requests} == {"/healthz"}
    refused = health_check(free_port())
    assert refused.returncode == 1
    assert b"Traceback" not in refused.stderr
