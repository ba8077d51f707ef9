"""What holds of reading work, whichever its kind and whoever asks."""

from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import CONFIG, START, TENANTS, evening_load, hour, setup_for
from tests.support.site import configured
from upmrd.model.errors import InputError
from upmrd.model.slots import Slots
from upmrd.sources.feeds import Feeds
from upmrd.store.store import Store

BACKLOG = '[measured.backlog]\nsource = "traces"\npath = "backlog.csv"\n'


@pytest.mark.parametrize("reading", ["arrivals", "load", "backlog"])
@pytest.mark.parametrize("workload", [{}, {"source": "jobs", "path": "log.csv"}], ids=["requests", "jobs"])
def test_every_reading_refuses_too_large_a_table(tmp_path, workload, reading):
    config = configured(CONFIG, workload=workload)
    feed = Feeds(setup_for(tmp_path, evening_load(), BACKLOG, config)).pools[0].work.feed
    series = tuple(map(str, range(2000)))
    with pytest.raises(InputError, match="over 105,120 slots is more than the limit of 120,000,000 values"):
        feed.read(reading, Slots(START, 365 * 288, 5, "UTC"), START, series)


@pytest.mark.parametrize(("is_live", "arrivals"), [(False, [130, 100, 90]), (True, [130, 100, 100])])
def test_only_a_daemon_ignores_a_backlog_that_was_filled_in(tmp_path, is_live, arrivals):
    """100 run in each hour. The backlog reads 0, 30, nothing and 20, and a file's gap takes the 30."""
    times = pd.date_range(hour(-2), periods=6, freq="h", name="time")
    backlog = pd.DataFrame(dict.fromkeys(TENANTS, (0, 0, 30, np.nan, 20, 20)), times)
    backlog.to_csv(tmp_path / "backlog.csv")
    setup = setup_for(tmp_path, pd.DataFrame(100, times, TENANTS), BACKLOG, workload__counts="served")
    with closing(Store(tmp_path / "state", durable=False)) as store:
        load = (
            Feeds(setup, store, backtest=not is_live).pools[0].load.read(Slots(START, 3, 60, "UTC"), hour(4))
        )
    assert load[:, 0].tolist() == arrivals
