"""The manual's links lead somewhere, its commands exist, and the adoption guide works as written."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from typer.main import get_command

from tests.support.engine import evening_load
from tests.support.programs import UPMRD
from upmrd.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@every_page
def test_commands_and_their_flags_exist_and_toml_parses(page):
    for block in blocks(page, "toml"):
        assert tomllib.loads(block)
    inline = re.findall(r"`upmrd ([a-z][^`]*)`", page.read_text(encoding="utf-8"))
    typed = re.findall(r"^upmrd ([a-z][^#|\n]*)", "".join(blocks(page, "sh")), re.MULTILINE)
    for line in inline + typed:
        command, words = get_command(app), line.split()
        while words and words[0] in getattr(command, "commands", {}):
            command = command.commands[words.pop(0)]
        assert command.name, line
        known = {flag for parameter in command.params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= known, line


def test_the_adoption_guide_runs_as_written(tmp_path):
    guide = ROOT / "docs/adopting.md"
    environment = os.environ | {"PATH": f"{Path(UPMRD).parent}{os.pathsep}{os.environ['PATH']}"}

    def run(script):
        result = subprocess.run(
            ["sh", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    first, *rest = blocks(guide, "sh")
    run(first)
    load = 30 * evening_load()
    load.set_axis(load.index + (pd.Timestamp("2026-03-01") - pd.Timestamp("2024-05-06"))).to_csv(
        tmp_path / "load.csv"
    )
    meter = pd.DataFrame(
        {"kwh": 100.0}, pd.date_range("2026-02-28", periods=96, freq="h", tz="UTC", name="time")
    )
    meter.to_csv(tmp_path / "meter.csv")
    config = (tmp_path / "config.toml").read_text(encoding="utf-8")
    config = re.sub(r'\[workload\]\nsource = "demo".*\n', blocks(guide, "toml")[0], config)
    # Two-day cycles keep the backtests short.
    config = config.replace("start_day = 1", "days = 2\nanchor = 2026-03-01")
    (tmp_path / "config.toml").write_text(config, encoding="utf-8")
    planned, billed, replayed = map(run, rest)
    assert "Net saving" in planned
    assert "GENERATED" not in planned
    assert f"{48 * 100 * 0.05207 + 100 * 15.59:,.2f}" in billed
    assert "menu" in replayed
    assert (tmp_path / "comparison/schedule-UPMR.csv").exists()
    assert (tmp_path / "backtest/report.html").exists()
