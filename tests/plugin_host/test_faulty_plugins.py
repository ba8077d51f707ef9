"""Whatever a plugin does wrong, it is named and the others carry on."""

import sys
import threading
from datetime import date
from types import SimpleNamespace

import pytest

from upmrd.config.file import ConfigFile
from upmrd.model.errors import InputError, SourceError
from upmrd.plugin_host.configure import configure_billing
from upmrd.plugin_host.guard import Guard
from upmrd.plugin_host.registry import discover

PLUGIN = """\
import json, sys
import numpy as np
from pydantic import SecretStr
from upmrd.plugin import *

class Mine(TariffSource):
    name = "{name}"
    price: float = 0.1
    token: SecretStr | None = None

    def charges(self, slots, context):
        {body}

@hookimpl
def upmrd_tariff_sources():
    return [Mine]
"""


def plugin(name="bad", body="return [EnergyCharge('energy', self.price)]"):
    return PLUGIN.format(name=name, body=body)


def tariffs(registry):
    return {entry.plugin.name for entry in registry.provided if entry.kind == "tariff"}


@pytest.fixture
def gate(monkeypatch):
    """`import gate; gate.wait()` hangs until the test is over."""
    opened = threading.Event()
    monkeypatch.setitem(sys.modules, "gate", SimpleNamespace(wait=opened.wait))
    yield
    opened.set()


@pytest.fixture
def configured(tmp_path):
    def configure(code, seconds=120, **options):
        (tmp_path / "bad.py").write_text(code)
        tables = {
            "tariff": [{"source": "bad", **options}, {"source": "sceg"}],
            "plugins": {"folder": ".", "timeout_seconds": seconds},
        }
        setup = configure_billing(ConfigFile(tmp_path / "config.toml", tables))
        return setup.sources, setup.settings.cycle.cycle_on(date(2024, 6, 1))

    return configure


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import no_such_library", "No module named 'no_such_library' (bad.py, line 1)"),
        ("def (", "SyntaxError: invalid syntax (bad.py, line 1)"),
        ("import sys\nsys.exit(3)", "SystemExit: 3 (bad.py, line 2)"),
        ("raise KeyboardInterrupt", "KeyboardInterrupt (bad.py, line 1)"),
        ("class Odd(Exception):\n    __str__ = None\nraise Odd", "Odd (bad.py, line 3)"),
        ("", "provides nothing"),
        (plugin().replace("tariff_sources", "tarif_source"), "did you mean 'upmrd_tariff_sources'?"),
        (plugin().replace("@hookimpl", ""), "put @hookimpl above it"),
        (plugin().replace("sources()", "sources(config)"), "config"),
        (plugin().replace("[Mine]", "Mine"), "must return a list of subclasses of TariffSource"),
        (plugin().replace("[Mine]", "[Mine()]"), "must return a list of subclasses of TariffSource"),
        (plugin().replace("[Mine]", "1 / 0"), "ZeroDivisionError: division by zero (bad.py, line 16)"),
        (plugin().replace('name = "bad"', ""), "Mine has no name"),
        (plugin().replace("def charges", "def charge"), "Mine lacks the method charges"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_file_that_fails_to_load(tmp_path, code, message):
    (tmp_path / "bad.py").write_text(code)
    (tmp_path / "good.py").write_text(plugin("good"))
    registry = discover(tmp_path, Guard(120))
    (failure,) = (failure for failure in registry.failures if failure.startswith("plugin bad.py: "))
    assert message in failure
    assert tariffs(registry) >= {"good", "sceg"}
    with pytest.raises(InputError, match=r"Failed to load: plugin bad\.py"):
        registry.find("tariff", "bad")


@pytest.mark.usefixtures("gate")
def test_a_file_that_hangs_on_import(tmp_path):
    discover(None, Guard(120))  # So that the short limit below falls on no real import.
    (tmp_path / "bad.py").write_text("import gate\ngate.wait()")
    (tmp_path / "good.py").write_text(plugin("good"))
    guard = Guard(2)
    registry = discover(tmp_path, guard)
    assert "plugin bad.py: no answer within 2 s (plugins.timeout_seconds)" in registry.failures
    assert "good" in tariffs(registry)
    assert guard.left_running


def test_installed_packages_load_by_entry_point_and_fail_alone(tmp_path, monkeypatch):
    (tmp_path / "acme_rates.py").write_text(plugin("acme"))
    metadata = tmp_path / "acme-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[upmrd]\nabsent = acme_absent\nacme = acme_rates\n")
    monkeypatch.syspath_prepend(tmp_path)
    registry = discover(None, Guard(120))
    assert [entry.origin for entry in registry.provided if entry.plugin.name == "acme"] == ["acme"]
    assert "plugin absent: ModuleNotFoundError: No module named 'acme_absent'" in registry.failures


def test_tests_and_private_files_are_not_plugins(tmp_path):
    for name in ("test_mine.py", "conftest.py", "_shared.py", ".#mine.py"):
        (tmp_path / name).write_text("raise ValueError")
    assert discover(tmp_path, Guard(120)).failures == discover(None, Guard(120)).failures


def test_a_missing_folder_is_reported(tmp_path):
    assert "plugins.folder" in discover(tmp_path / "absent", Guard(120)).failures[0]


def test_a_name_claimed_twice_serves_neither(tmp_path):
    (tmp_path / "mine.py").write_text(plugin("sceg"))
    registry = discover(tmp_path, Guard(120))
    with pytest.raises(InputError, match=r"upmrd and .*mine\.py both provide") as refusal:
        registry.find("tariff", "sceg")
    assert registry.clashes == [str(refusal.value)]
    assert registry.find("tariff", "rates").name == "rates"


@pytest.mark.parametrize(
    ("body", "kind", "message"),
    [
        ("json.loads('')", SourceError, r"JSONDecodeError: .* \(bad.py, line 12\)"),
        ("sys.exit()", SourceError, "SystemExit"),
        ("import gate; gate.wait()", SourceError, "no answer within 2 s"),
        ("raise InputError('fix the file')", InputError, "fix the file"),
        ("raise ValueError(self.token.get_secret_value())", SourceError, r"ValueError: \[secret\]"),
        ("return None", InputError, "returned NoneType"),
        ("return [0.1]", InputError, "return a list of charges"),
        ("return [EnergyCharge('e', np.ones(24))]", InputError, r"shape \(24,\) where \(720,\)"),
        ("return [EnergyCharge('e', np.nan)]", InputError, "is NaN"),
        ("return [EnergyCharge('e', np.inf)]", InputError, "holds inf"),
        ("return [EnergyCharge('e', 'cheap')]", InputError, "cheap"),
        ("return [DemandCharge('d', -1)]", InputError, "holds -1"),
        ("return [DemandCharge('d', 1, np.ones(720))]", InputError, "True or False"),
        ("return [DemandCharge('d', 1, ratchet=Ratchet(80))]", InputError, "share holds 80"),
        ("return [FixedCharge('f', 1)] * 2", InputError, "both called 'f'"),
    ],
)
@pytest.mark.usefixtures("gate")
def test_a_call_that_goes_wrong(configured, body, kind, message):
    sources, cycle = configured(plugin(body=body), 2 if "gate" in body else 120, token="hunter2")
    with pytest.raises(kind, match=f"^plugin bad: .*{message}"):
        sources.charges(cycle, cycle.start)
    assert len(sources.charges(cycle, cycle.start, "sceg")) == 2
    assert (sources.health["bad"].up, sources.health["sceg"].up) == (False, True)


def test_options_are_checked_and_their_faults_reported_together(configured):
    with pytest.raises(InputError, match="2 problems") as refusal:
        configured(plugin(), price="low", tokn="x")
    assert "tariff.1.price: should be a valid number" in str(refusal.value)
    assert "tariff.1.tokn: unknown key; did you mean 'token'?" in str(refusal.value)
