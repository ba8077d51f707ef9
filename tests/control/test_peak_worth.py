"""A lower peak is worth paying for only if it is likely to last, and cheap enough to keep."""

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import CONFIG, START, TENANTS, backtested, hour
from tests.support.site import FREE_SWITCHING, configured, tenants
from upmrd.control.past_peaks import PastPeaks, PastWork
from upmrd.model.offer import mean_held_reward
from upmrd.model.site import NO_BATTERY, Fleet
from upmrd.model.slots import Slots

FLEET = Fleet(machines=1000, requests_per_machine_hour=1, idle_kw=0, peak_kw=1)


def past_peaks(tops_kw):
    """100 kW that cannot wait, and each noon that much more for two hours, which can wait for eight."""
    history = np.zeros((len(tops_kw), 24, 2))
    history[..., 0], history[:, 12:14, 1] = 100, np.array(tops_kw)[:, None]
    history = history.reshape(-1, 2)
    slots, work = Slots(START, len(history), 60, "UTC"), PastWork(FLEET, np.array([0, 8]), history)
    return PastPeaks.of([work], np.zeros(len(history)), slots, NO_BATTERY)


def share_at(worth, level_kw):
    return worth.shares[worth.levels_kw <= level_kw].sum()


@pytest.mark.parametrize("days", [7, 14])
def test_a_kw_is_worth_the_charge_less_the_rewards_for_the_hours_above_it(days):
    past, window = past_peaks([200] * 28), np.ones(24 * days, bool)
    # Spread over ten hours, the two hours' work needs 140 kW. Above 200 kW only they are held.
    assert [share_at(past.worth(window, 0, 0), level) for level in (135, 150)] == pytest.approx([0, 1])
    assert share_at(past.worth(window, 0.02, 0), 260) == pytest.approx(1 - 0.02 * 2 * days, abs=0.1)
    assert share_at(past.worth(window, 0.1, 0), 260) == 0


def test_a_kw_is_worth_the_chance_that_no_later_week_needs_it():
    tops_kw = np.full((4, 7), 200)
    tops_kw[1, 3] = 500  # One week in four needs 200 kW.
    past = past_peaks(tops_kw.ravel())
    for weeks in (1, 3):
        worth = past.worth(np.ones(168 * weeks, bool), 0, 0)
        assert share_at(worth, 170) == pytest.approx(0.75**weeks, abs=0.03)


@pytest.mark.parametrize("seed", range(2))
def test_dear_rewards_on_a_long_plateau_are_not_paid_for_a_peak_that_cannot_last(tmp_path, seed):
    random = np.random.default_rng(seed)
    index = pd.date_range(hour(-24 * 28), periods=24 * 43, freq="h", name="time")
    by_day = random.normal(1, 0.02, 43).repeat(24) * (1 + 0.3 * np.isin(index.hour, range(8, 20)))
    load = pd.DataFrame(20_000 * by_day[:, None] * random.normal(1, 0.05, (len(index), 3)), index, TENANTS)
    config = configured(
        CONFIG,
        cycle={"days": 14},
        pricing={"policy": "pay_when_held", "max_deadline_hours": 1},
        site=FREE_SWITCHING,
        tenants=tenants({"web": None, "batch": 20, "reports": 20}),
    )
    (cycle,) = backtested(tmp_path, load.round(), 1, config=config)[0]["cycles"]
    assert cycle["totals"]["reward"] > 0
    assert cycle["saving"] > max(cycle["hindsight_saving"] / 3, 0)


@pytest.mark.parametrize("seed", range(5))
def test_held_work_is_priced_at_what_the_order_of_service_pays_on_average(seed):
    random = np.random.default_rng(seed)
    rewards, units = np.append(random.uniform(0.1, 3, 3), 0), random.integers(1, 300, 4)
    in_order = np.sort(rewards[:3].repeat(units[:3]))[::-1]
    paid = in_order.cumsum()
    assert mean_held_reward(rewards, units * 1.0) == pytest.approx(
        paid.sum() / np.arange(1, len(paid) + 1).sum(), rel=0.01
    )
