"""A backtest keeps in memory what the daemon stores, and remembers fits. Neither may change a decision."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from datetime import timedelta
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import (
    BATTERY,
    actual_rows,
    backtested,
    decision_at,
    evening_load,
    hour,
    resume,
    run_quarters,
    running,
)
from upmrd.optimise import lookahead
from upmrd.store.store import Store

SETTINGS = {"cycle__slot_minutes": 15, "pricing__policy": "pay_when_held", "cycle__days": 2}


def quarter_hours():
    load = evening_load().resample("15min").ffill() / 4
    return load * np.random.default_rng(1).normal(1, 0.05, load.shape)


def decisions(folder, count):
    with closing(Store(folder / "state")) as store:
        times = (hour(0) + timedelta(minutes=15 * slot) for slot in range(count))
        return [store.slots.decision_at(time.timestamp()) for time in times]


def test_a_new_process_decides_exactly_as_one_that_kept_running(tmp_path):
    """It starts in the evening peak, runs past a refit, and meets a revision of the fitted days."""
    load, revised = quarter_hours(), quarter_hours()
    revised.loc[hour(20) : hour(23)] *= 1.2
    for name in ("kept", "restarted"):
        with running(tmp_path / name, load, BATTERY, **SETTINGS) as engine:
            run_quarters(engine, 0, 74)
            if name == "kept":
                run_quarters(engine, 75, 105)
                revised.to_csv(tmp_path / name / "load.csv")
                run_quarters(engine, 106, 115)
    for data, first, last in ((load, 75, 105), (revised, 106, 109), (revised, 110, 115)):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            process.submit(resume, tmp_path / "restarted", data, BATTERY, first, last, **SETTINGS).result()
    kept = decisions(tmp_path / "kept", 116)
    assert any(one.backlog_requests for one in kept[75:])
    assert decisions(tmp_path / "restarted", 116) == kept


def test_a_backtest_runs_the_site_as_the_daemon_would(tmp_path):
    load, settings = quarter_hours(), SETTINGS | {"cycle__days": 1}
    document, rows, _ = backtested(tmp_path / "backtest", load, 1, BATTERY, **settings)
    with running(tmp_path / "daemon", load, BATTERY, **settings) as engine:
        run_quarters(engine, 0, 96)
        pd.testing.assert_frame_equal(rows, actual_rows(engine), rtol=1e-6, atol=1e-6)
        books = engine.store.cycles.books_at(hour(0).timestamp())
    assert document["summary"]["saving"] == pytest.approx(books.saving)
    assert books.saving > 0


def test_a_new_solver_decides_exactly_as_one_that_has_seen_other_prices(tmp_path):
    load, found = evening_load(), []
    prices = pd.DataFrame({"price": np.random.default_rng(5).normal(0.1, 0.07, len(load))}, load.index)
    part = '[[tariff]]\nsource = "prices"\npath = "../prices.csv"\nunit = "per_kwh"\ntimezone = "UTC"\n'
    prices.to_csv(tmp_path / "prices.csv")
    site = {"site__idle_kw": 1.2, "site__peak_kw": 50, "site__start_kwh": 0.001}
    for name in ("kept", "new"):
        with running(tmp_path / name, load, part, pricing__policy="pay_when_held", **site) as engine:
            for count in range(20):
                if name == "new" or not count:
                    lookahead._build.cache_clear()
                assert engine.advance(hour(count)) == {}
            found.append([decision_at(engine, count) for count in range(20)])
    assert found[0] == found[1]
