"""The manual's links lead somewhere, and its commands exist."""

import re
import subprocess
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

from tests.support.programs import require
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


@pytest.mark.parametrize("page", [*PAGES, ROOT / "deploy/slurm/README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_page_that_a_file_cites_exists():
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    search = [require("git"), "grep", "-I", "--only-matching", "-E", r"docs/[a-z-]+\.md"]
    cited = subprocess.check_output(search, cwd=ROOT, text=True).splitlines()
    assert [line for line in cited if not (ROOT / line.rpartition(":")[2]).exists()] == []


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
