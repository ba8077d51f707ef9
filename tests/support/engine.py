"""Small sites on load that a test makes, run through the real engine."""

from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from tests.support.site import LOSSES, configured, tenants
from upmrd.config.file import read_config_file
from upmrd.engine.steps import Engine
from upmrd.plugin_host.configure import configure
from upmrd.simulation.backtest import backtest
from upmrd.sources.feeds import Feeds
from upmrd.store.store import Store

START = datetime(2024, 5, 6, tzinfo=UTC)
HISTORY_HOURS = 21 * 24
TENANTS = list(LOSSES)
CONFIG = configured(
    cycle={"days": 2, "anchor": START.date()},
    pricing={"notice_days": 0.5},
    site={"machines": 100_000, "initial_machines": 3000},
    workload={"source": "traces", "path": "load.csv"},
    tenants=tenants(LOSSES | {"reports": 0.2}),
)
BATTERY = "[battery]\ncapacity_kwh = 600\ncharge_kw = 300\ndischarge_kw = 300\nefficiency = 0.81\n"


def hour(count):
    return START + timedelta(hours=count)


def evening_load(seed=0, days=8, spikes=0.0):
    """Requests for three weeks before START and `days` after, with an evening peak."""
    random = np.random.default_rng(seed)
    index = pd.date_range(hour(-HISTORY_HOURS), periods=HISTORY_HOURS + 24 * days, freq="h", name="time")
    shape = 1 + np.exp(-(((index.hour.to_numpy() - 19) / 2) ** 2))
    noise = random.normal(1, 0.04, (len(index), 3)) + 2 * (random.random((len(index), 3)) < spikes)
    return pd.DataFrame((20_000 * shape[:, None] * noise).round(), index, TENANTS)


def setup_for(folder, load=None, extra="", config=CONFIG, **settings):
    """`settings` are keys with __ for the dot, as in cycle__days=1."""
    folder.mkdir(exist_ok=True)
    if load is not None:
        load.to_csv(folder / "load.csv")
    (folder / "config.toml").write_text(config + extra)
    environment = {f"UPMRD_{key.upper()}": str(value) for key, value in settings.items()}
    return configure(read_config_file(folder / "config.toml", environment))


def engine_on(setup, store):
    return Engine(Feeds(setup, store, simulated_clock=True))


def backtested(folder, load, cycles=2, extra="", caps=(), **settings):
    """The backtest's document, its rows, and the requests served for each tenant."""
    setup, rows, served = setup_for(folder, load, extra, **settings), [], []
    document = backtest(
        setup,
        START.date(),
        cycles,
        caps,
        lambda slot: (rows.append(slot.row), served.append(slot.served_requests)),
    )
    return document.model_dump(), pd.DataFrame(row.columns() for row in rows), np.array(served)


@contextmanager
def running(folder, load=None, extra="", **settings):
    with closing(Store(folder / "state", durable=False)) as store:
        yield engine_on(setup_for(folder, load, extra, **settings), store)


def run_hours(engine, first, last):
    """Advance hour by hour. Returns the task of every failure."""
    return [task for count in range(first, last + 1) for task in engine.advance(hour(count))]


def run_quarters(engine, first, last):
    for count in range(first, last + 1):
        assert engine.advance(hour(count / 4)) == {}


def resume(folder, load, extra, first, last, **settings):
    """For another process to call."""
    with running(folder, load, extra, **settings) as engine:
        run_quarters(engine, first, last)


def decision_at(engine, count):
    return engine.store.slots.decision_at(hour(count).timestamp()).model_dump()


def terms_at(engine, count, pool="default"):
    return engine.agreements.pools[pool].agreed(engine.agreements.slot_at(hour(count))).terms


def books_at(engine, count):
    return engine.store.cycles.books_at(hour(count).timestamp()).model_dump()


def actual_rows(engine):
    return pd.DataFrame(row.columns() for row in engine.store.slots.rows("actual", 0, 2**40).values())
