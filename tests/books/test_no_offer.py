"""With no offer and no battery, upmrd is doing nothing, so the books must show no saving."""

import numpy as np
import pandas as pd
import pytest

from tests.support.daemon import Daemon
from tests.support.engine import CONFIG, backtested, evening_load, hour
from tests.support.site import configured

PRICES = [{"source": "prices", "path": "prices.csv", "unit": "per_kwh"}]
SITES = {
    "demand charge": {},
    "dear switching": {"site": {"start_cost": 0.02, "stop_cost": 0.01}},
    "quarter hours": {"cycle": {"slot_minutes": 15}},
    "hourly prices": {"tariff": PRICES},
    "small fleet": {"site": {"machines": 4500}},
    "small connection": {"site": {"grid_limit_kw": 1100}},
}


def site_in(folder, name):
    load = evening_load(spikes=0.02)
    prices = (
        0.05
        + 0.06 * np.sin(load.index.hour * np.pi / 12)
        + np.random.default_rng(2).normal(0, 0.01, len(load))
    )
    load.to_csv(folder / "load.csv")
    pd.DataFrame({"price": prices}, load.index).to_csv(folder / "prices.csv")
    return configured(configured(CONFIG, pricing={"policy": "none"}, cycle={"days": 1}), **SITES[name])


def assert_saves_nothing(books, name):
    assert abs(books["saving"]) < 0.002 * books["totals"]["bill"]
    assert (books["late_requests"] > 0) == name.startswith("small")


@pytest.mark.parametrize("name", SITES)
def test_in_a_backtest(tmp_path, name):
    for books in backtested(tmp_path, None, config=site_in(tmp_path, name))[0]["cycles"]:
        assert_saves_nothing(books, name)


@pytest.mark.parametrize("name", ["demand charge", "hourly prices", "small fleet"])
def test_in_the_daemon(tmp_path, name):
    with Daemon(tmp_path, site_in(tmp_path, name), at=hour(0)) as daemon:
        for count in range(1, 25):
            daemon.move(hour(count))
            if count >= 22:
                assert_saves_nothing(daemon.get("/api/v1/books/2024-05-06").json(), name)


def test_an_offer_takes_no_credit_for_machines_that_idle_at_negative_prices(tmp_path):
    config = site_in(tmp_path, "hourly prices")
    prices = pd.read_csv(tmp_path / "prices.csv", index_col=0, parse_dates=True)
    prices["price"] = np.where(prices.index.hour.isin(range(11, 15)), -0.05, 0.3)
    prices.to_csv(tmp_path / "prices.csv")
    config = configured(config, site={"machines": 9000})
    with_none = backtested(tmp_path, None, config=config)[0]["cycles"]
    with_offer = backtested(tmp_path, None, config=config, pricing__policy="menu")[0]["cycles"]
    for none, offer in zip(with_none, with_offer, strict=True):
        assert offer["totals"]["reward"] > 0
        assert offer["baseline"]["bill"] == pytest.approx(none["totals"]["bill"], rel=0.002)
