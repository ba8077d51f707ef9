"""A small site with one-day cycles: the real engine, store and routes in this process."""

import io
import socket
import threading
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from unittest.mock import patch

import httpx
import uvicorn
from typer.testing import CliRunner

from tests.support.site import FORMULA, FREE_SWITCHING, SCRIPT, configured, tenants_sharing_load
from upmrd.cli.app import app
from upmrd.config.file import read_config_file
from upmrd.engine.steps import Engine
from upmrd.plugin_host.configure import configure
from upmrd.service.api.app import create_app
from upmrd.service.clock import share_clock
from upmrd.service.runtime import Runtime
from upmrd.sources.feeds import Feeds
from upmrd.store.database import FILE_NAME
from upmrd.store.declarations import Declaration

START = datetime.fromisoformat("2026-03-02T00:00:00-05:00")
OPERATOR = "operator-0123456789abcdef"
SCRAPER = "scraper-0123456789abcdef"
PATHLIKE = "../é 数据/+a&tenant=b#?%2F"
# The odd digits make each κ easy to find in a reply that should not hold it.
TENANTS = {"web": None, "batch": 0.0123457, FORMULA: 0.0234567, SCRIPT: 0.0345677, PATHLIKE: 0.0456787}


def write_config(folder, *, tenants=TENANTS, pricing=None, daemon=None):
    text = configured(
        cycle={"timezone": "America/New_York", "anchor": START.date()},
        pricing={"notice_days": 0.5, "undeclared": "never_deferred"} | (pricing or {}),
        site={"machines": 400_000} | FREE_SWITCHING,
        workload={"forecast": "given"},
        tenants=tenants_sharing_load(tenants),
        tariff=[{"source": "sceg", "demand_per_kw": 4.0}],
        daemon={"listen": "127.0.0.1:0", "operator_token": OPERATOR} | (daemon or {}),
    )
    (folder / "config.toml").write_text(text, encoding="utf-8")
    return folder / "config.toml"


def hour(number):
    return START + timedelta(hours=number)


def client_of(url, token=None):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    # There is no TLS here, and loading certificates takes longer than most of the tests.
    return httpx.Client(base_url=url, headers=headers, trust_env=False, verify=False, timeout=120)


@contextmanager
def _serving(routes):
    server = uvicorn.Server(uvicorn.Config(routes, log_config=None, lifespan="off", ws="none"))
    with socket.socket(proto=socket.IPPROTO_TCP) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


class Site:
    """`client` carries no token, and `operator` the operator's."""

    def __init__(self, config, runtime, stack):
        self.config, self.runtime, self.store, self._stack = config, runtime, runtime.store(), stack
        self.url = stack.enter_context(_serving(create_app(runtime)))
        self.client, self.operator = self.holding(None), self.holding(OPERATOR)

    def holding(self, token):
        return self._stack.enter_context(client_of(self.url, token))

    def tenant(self, name):
        return self.holding(self.store.tokens.create(name, self.runtime.now().timestamp())[1])

    def set_clock(self, hours):
        self.runtime.clock.file.write_text(hour(hours).isoformat())

    def engine(self):
        feeds = Feeds(configure(read_config_file(self.config, {})), self.store, simulated_clock=True)
        return Engine(feeds)

    def run(self, *hours):
        """Do what the daemon does at each of these hours from the start."""
        engine = self.engine()
        for number in hours:
            self.set_clock(number)
            assert engine.advance(hour(number)) == {}


@contextmanager
def site_in(folder, **settings):
    config, clock = write_config(folder, **settings), folder / "now"
    if not clock.exists():
        clock.write_text(START.isoformat())
    with closing(Runtime.from_file(config, clock)) as runtime, ExitStack() as stack:
        site = Site(config, runtime, stack)
        share_clock(runtime.clock, runtime.settings.daemon.state_dir)
        yield site


@contextmanager
def settled_site(folder, **settings):
    """Every elastic tenant granted 4 hours. One cycle is settled, and the third one's card is out."""
    (folder / "state").mkdir()
    (folder / "state" / FILE_NAME).write_bytes(_settled_state())
    with site_in(folder, **settings) as site:
        site.set_clock(36.5)
        yield site


@cache
def _settled_state():
    with TemporaryDirectory() as folder:
        with site_in(Path(folder)) as site:
            site.store.pool().declarations.add(
                *(Declaration(name, 4, START.timestamp(), "operator") for name in TENANTS if name != "web")
            )
            site.run(0, 17, 18, 19, 36.5)
        return Path(folder, "state", FILE_NAME).read_bytes()


def command(config, *arguments):
    """Run `upmrd ARGUMENTS` in this process. Bad input is raised."""
    arguments = [*map(str, arguments), "--config", str(config)]
    # JSON goes to the process's own standard output, which the runner does not catch.
    with patch("sys.__stdout__", io.StringIO()) as real:
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return SimpleNamespace(stdout=result.stdout + real.getvalue(), stderr=result.stderr)


def operations(site):
    """Every method and path in the OpenAPI description."""
    paths = site.client.get("/openapi.json").json()["paths"]
    return {(method.upper(), path): one for path, methods in paths.items() for method, one in methods.items()}


def ask(client, method, path, tenant=None):
    """A request that the route would grant to the operator of a settled site with one event."""
    event = {"start": hour(41).isoformat(), "end": hour(42).isoformat(), "cap_kw": 90_000}
    correction = {"tenant": tenant or "batch", "at": "2026-03-02", "reason": "Goodwill", "reward": "1"}
    bodies = {
        ("PUT", "/api/v1/declaration"): {"deadline_hours": 2},
        ("POST", "/api/v1/corrections"): correction | {"idempotency_key": "one"},
        ("POST", "/api/v1/events"): event,
        ("POST", "/api/v1/events/preview"): event,
        ("POST", "/api/v1/demand-response"): {"start": event["start"], "end": event["end"]},
        ("POST", "/api/v1/peaks"): {"start": event["start"], "end": event["end"]},
    }
    names_tenant = tenant and path.startswith(
        ("/api/v1/declaration", "/api/v1/statements", "/api/v1/focus", "/api/v1/limit", "/api/v1/jobs")
    )
    return client.request(
        method,
        path.format(at="2026-03-02", id=1, name="upmrd.css"),
        params={"tenant": tenant} if names_tenant else None,
        json=bodies.get((method, path)),
    )
