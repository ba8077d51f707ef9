import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.browser import chromium
from tests.support.cluster import Cluster

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference cases, which is not part of the project."""
    folder = os.environ.get("UPMRD_SHARED")
    if not folder or not (Path(folder) / "data").is_dir():
        pytest.skip("set UPMRD_SHARED to the folder that holds data/ and cases/")
    return Path(folder).resolve()


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path)


@pytest.fixture(autouse=True)
def _private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
