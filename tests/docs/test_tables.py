"""The manual's reference tables are as the code has them, and none is left out."""

import re

import pytest

from tests.docs.reference import LISTS, MARKED, PAGES, PLUGINS, ROOT, SECTIONS, refreshed
from upmrd.config.pools import OWN_PRICING
from upmrd.config.settings import PoolTable
from upmrd.model.site import Fleet


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_table_is_stale(page):
    text = page.read_text(encoding="utf-8")
    assert text == refreshed(text), "run `python -m tests.docs.reference`"


def test_every_table_stands_once():
    marks = [mark for page in PAGES for mark in MARKED.findall(page.read_text(encoding="utf-8"))]
    shown = [name for mark in marks for name in mark.split(",")]
    # `sceg` has the options of `rates`.
    assert set(shown) >= {*LISTS, *SECTIONS, *PLUGINS} - {"sceg"}
    assert len(shown) == len(set(shown))


def test_every_key_of_a_pool_is_named():
    page = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    section = page.split("## Pools\n")[1].split("\n## ")[0]
    keys = {*PoolTable.model_fields, *OWN_PRICING} - {*Fleet.model_fields}
    assert [key for key in keys if not re.search(rf"[`.]{key}\b", section)] == []
