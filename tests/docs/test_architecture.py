"""The architecture page describes the tree as it is."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")


def test_the_table_of_packages_is_the_import_rule():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    (layers,) = (one["layers"] for one in project["tool"]["importlinter"]["contracts"] if "layers" in one)
    rows = re.findall(r"^\| (`.+?) \|", PAGE.split("\n## ")[1], re.MULTILINE)
    assert [re.findall(r"\w+", row) for row in rows] == [layer.split(" | ") for layer in layers]


def test_every_path_that_it_names_exists():
    paths = re.findall(r"`(\w+/[\w/.]*)`", PAGE)
    assert "sources/readings.py" in paths
    assert [path for path in paths if not ((ROOT / "upmrd" / path).exists() or (ROOT / path).exists())] == []
