from contextlib import closing

import pytest

from tests.support.runtime import START, Ticking
from tests.support.site import SITE
from upmrd.engine.steps import Engine
from upmrd.plugin_host.configure import configure
from upmrd.service.runtime import Runtime
from upmrd.sources.feeds import Feeds


@pytest.fixture
def runtime(tmp_path):
    (tmp_path / "config.toml").write_text(SITE)
    with closing(Runtime.from_file(tmp_path / "config.toml")) as runtime:
        runtime.clock = Ticking()
        runtime.clock.set(START)
        yield runtime


@pytest.fixture
def engine(runtime):
    engine = Engine(Feeds(configure(runtime.configuration.file), runtime.store()))
    assert engine.advance(START) == {}
    return engine
