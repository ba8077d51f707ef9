"""The plugin guide and the tariff page stay in step with the code."""

import importlib
import pkgutil
import re
import tomllib
from pathlib import Path

import pytest

import upmrd.plugin
from upmrd.config.file import ConfigFile
from upmrd.plugin import hooks
from upmrd.plugin_host.configure import configure_billing

DOCS = Path(__file__).parents[2] / "docs"
INTERNAL = ("base", "checks", "hooks", "job_fields", "proxies", "scheduler_check")
SUBMODULES = [
    found.name for found in pkgutil.iter_modules(upmrd.plugin.__path__) if found.name not in INTERNAL
]


def listed(page, heading):
    """The names in the first column of the first table under a heading."""
    section = (DOCS / page).read_text(encoding="utf-8").split(f"# {heading}\n")[1]
    rows = re.search(r"^\| --- .*\n((?:\|.*\n)+)", section, re.MULTILINE)[1].splitlines()
    return sorted(name for row in rows for name in re.findall(r"`(\w+)`", row.split("|")[1]))


def test_every_hook_is_listed():
    assert listed("plugins.md", "Hooks") == [name for name in dir(hooks) if name.startswith("upmrd_")]


@pytest.mark.parametrize("module", ["upmrd.plugin", *(f"upmrd.plugin.{name}" for name in SUBMODULES)])
def test_every_public_name_is_listed(module):
    assert listed("plugins.md", f"`{module}`") == sorted(importlib.import_module(module).__all__)


def test_the_tariff_examples_are_valid(tmp_path):
    examples = re.findall(r"```toml\n(.*?)```", (DOCS / "tariffs.md").read_text(encoding="utf-8"), re.DOTALL)
    setup = configure_billing(ConfigFile(tmp_path / "config.toml", tomllib.loads("".join(examples))))
    assert setup.sources.labels("tariff") == ["rates", "rates#2", "urdb", "coincident"]
