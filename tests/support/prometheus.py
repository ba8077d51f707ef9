"""A real Prometheus on a free loopback port."""

import json
import re
import ssl
import struct
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass

import httpx
import pyarrow as pa

from tests.support.programs import free_port, require
from tests.support.waiting import wait_until

REMOTE_WRITE = "--web.enable-remote-write-receiver"


@dataclass(frozen=True)
class RunningPrometheus:
    url: str
    client: httpx.Client

    def api(self, path, **parameters):
        """The `data` of a call such as api("targets") or api("rules")."""
        reply = self.client.get(f"/api/v1/{path}", params=parameters)
        assert reply.is_success, reply.text
        return reply.json()["data"]

    def write(self, samples):
        """Send samples, shaped as for back-filling, by remote write. It needs the flag REMOTE_WRITE."""
        message = b"".join(_field(1, _series(name, points)) for name, points in samples.items() if points)
        body = pa.compress(message, "snappy", asbytes=True)
        headers = {"Content-Encoding": "snappy", "Content-Type": "application/x-protobuf"}
        self.client.post("/api/v1/write", content=body, headers=headers).raise_for_status()

    def query(self, promql, **parameters):
        """The series of an instant query."""
        return self.api("query", query=promql, **parameters)["result"]


def scraping(*targets, job="upmrd", seconds=1):
    """A configuration that scrapes each HOST:PORT, and evaluates rules, this often."""
    return {
        "global": {"scrape_interval": f"{seconds}s", "evaluation_interval": f"{seconds}s"},
        "scrape_configs": [{"job_name": job, "static_configs": [{"targets": list(targets)}]}],
    }


@contextmanager
def prometheus(folder, *, samples=None, config=None, rule_files=(), flags=(), tls=None, users=None):
    """Run Prometheus with its files and its log in `folder`.

    `samples` back-fills it, and maps a series such as 'load{tenant="web"}' to (epoch seconds, value) pairs.
    `config` is the configuration as a dict, whose rule files `rule_files` replaces. `tls` is what
    `loopback.certificate` returns, and `users` maps names to (password, bcrypt hash).
    """
    program = require("prometheus")
    folder.mkdir(parents=True, exist_ok=True)
    if samples:
        _back_fill(folder, samples)
    rules = {"rule_files": [str(file.resolve()) for file in rule_files]} if rule_files else {}
    web = {"basic_auth_users": {name: hashed for name, (_, hashed) in (users or {}).items()}}
    if tls:
        web["tls_server_config"] = {"cert_file": str(tls[0]), "key_file": str(tls[1])}
    # JSON is YAML.
    (folder / "prometheus.yml").write_text(json.dumps((config or {}) | rules))
    (folder / "web.yml").write_text(json.dumps(web))
    address = f"127.0.0.1:{free_port()}"
    command = [
        program,
        "--config.file=prometheus.yml",
        "--web.config.file=web.yml",
        f"--web.listen-address={address}",
        "--storage.tsdb.path=data",
        "--storage.tsdb.retention.time=100y",
        *flags,
    ]
    url = f"{'https' if tls else 'http'}://{address}"
    login = next(((name, password) for name, (password, _) in (users or {}).items()), None)
    trusted = ssl.create_default_context(cafile=tls[0]) if tls else True
    with (
        (folder / "log").open("wb") as log,
        httpx.Client(base_url=url, auth=login, verify=trusted, trust_env=False, timeout=60) as client,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
    ):
        try:
            wait_until(lambda: _is_ready(client, process, folder), "Prometheus to be ready")
            yield RunningPrometheus(url, client)
        finally:
            process.kill()


def _back_fill(folder, samples):
    lines = (f"{series} {value} {time}\n" for series in sorted(samples) for time, value in samples[series])
    (folder / "samples.txt").write_text("".join(lines) + "# EOF\n", encoding="utf-8")
    # The whole input is read once for each block, so long blocks are much quicker.
    command = "tsdb create-blocks-from --max-block-duration=9000h openmetrics samples.txt data"
    done = subprocess.run(
        [require("promtool"), *command.split()], cwd=folder, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr


def _series(name, points):
    """A TimeSeries message, in Protocol Buffers."""
    labels = sorted([("__name__", name.partition("{")[0]), *re.findall(r'(\w+)="([^"]*)"', name)])
    parts = [_field(1, _field(1, key.encode()) + _field(2, value.encode())) for key, value in labels]
    parts += [
        _field(2, b"\x09" + struct.pack("<d", value) + b"\x10" + _varint(1000 * time))
        for time, value in points
    ]
    return b"".join(parts)


def _field(number, content):
    return bytes([number << 3 | 2]) + _varint(len(content)) + content


def _varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _is_ready(client, process, folder):
    assert process.poll() is None, (folder / "log").read_text()
    try:
        return client.get("/-/ready").is_success
    except httpx.TransportError:
        return False
