"""The manual's links lead somewhere, its commands exist, and the adoption guide works as written."""

import json
import os
import re
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

from tests.support.cluster import DEMAND, bill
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


def test_the_adoption_guide_leads_from_two_files_to_a_backtest(cluster):
    """All that is typed is in the guide: the zone, the fleet and the invoice's two prices."""
    environment = os.environ | {"PATH": f"{Path(UPMRD).parent}{os.pathsep}{os.environ['PATH']}"}

    def run(script):
        result = subprocess.run(
            ["sh", "-ec", script], cwd=cluster.folder, env=environment, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        assert "?" not in result.stderr
        return result.stdout

    describe, price, compare, plan, backtest = blocks(ROOT / "docs/adopting.md", "sh")
    true_bill = bill(cluster.meter_kw["2026-02"])
    assert float(re.search(r"Each busy machine adds +([\d.]+)", run(describe))[1]) == pytest.approx(
        3.8, rel=0.01
    )
    assert f"{true_bill:,.2f}" in run(price)
    break_even = float(re.search(r"^ *training +\S+ +\S+ +(\S+)", run(compare), re.MULTILINE)[1])
    config = cluster.folder / "config.toml"
    entry = 'name = "training"\n'
    config.write_text(config.read_text().replace(entry, f"{entry}loss_per_hour = {break_even / 10}\n"))
    assert "Offer a menu" in run(plan)
    run(backtest)
    (books,) = json.loads((cluster.folder / "backtest/backtest.json").read_text())["cycles"]
    assert books["baseline"]["bill"] == pytest.approx(true_bill)
    assert 0 < books["saving"] < books["hindsight_saving"] < DEMAND * np.ptp(cluster.meter_kw)
    assert all((cluster.folder / one / "report.html").exists() for one in ("comparison", "backtest"))
