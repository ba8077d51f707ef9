from datetime import UTC, datetime

import numpy as np
import pytest

from upmrd.forecast.seasonal import fit_seasonal
from upmrd.forecast.short_term import forecast_short_term
from upmrd.model.slots import Slots

WEEK = 168


def weeks(start=datetime(2024, 5, 6, tzinfo=UTC), zone="UTC", count=8):
    past = Slots(start, count * WEEK, 60, zone)
    return past, past.span(past.count, past.count + 2 * WEEK)


def office(slots):
    """Busy in local working hours, and quiet at weekends."""
    local = slots.local
    daily = 100 + 80 * np.exp(-(((local.hour.to_numpy() - 14) / 3) ** 2))
    return (daily * np.where(local.day_of_week < 5, 1, 0.6))[:, None]


def noisy(values, seed=0):
    return values * np.random.default_rng(seed).normal(1, 0.05, values.shape)


def error(history, past, ahead, truth):
    return np.abs(fit_seasonal(history, past).expected(ahead) - truth).mean() / truth.mean()


@pytest.mark.parametrize("start", ["2024-05-06", "2024-01-10", "2024-02-05", "2024-09-04", "2024-10-01"])
def test_a_weekly_pattern_is_exact_on_the_local_clock_whichever_side_the_clock_change_falls(start):
    past, ahead = weeks(datetime.fromisoformat(start).replace(tzinfo=UTC), "America/Chicago")
    assert error(office(past), past, ahead, office(ahead)) < 1e-9


def test_growth_is_followed():
    past, ahead = weeks()
    growth = 1 + 0.03 * np.arange(10 * WEEK)[:, None] / WEEK
    history, truth = noisy(office(past) * growth[: past.count]), office(ahead) * growth[past.count :]
    assert fit_seasonal(history, past).expected(ahead).sum() == pytest.approx(truth.sum(), rel=0.01)


def test_outliers_and_gaps_barely_move_it():
    past, ahead = weeks()
    history = noisy(office(past))
    history[-30:-20] *= 100
    history[500:505] = 0
    history[700:1000] = np.nan
    assert error(history, past, ahead, office(ahead)) < 0.03
    assert fit_seasonal(history, past).realistic(ahead).max() < 1.5 * office(ahead).max()


def test_an_outage_that_is_over_is_no_part_of_the_forecast_but_a_tenant_that_has_stopped_is():
    past, ahead = weeks(count=4)
    history = noisy(office(past))
    history[-130:-80] = 0
    assert error(history, past, ahead, office(ahead)) < 0.03
    assert (fit_seasonal(history, past).realistic(ahead) > 0.7 * office(ahead)).all()
    history[-130:] = 0
    assert fit_seasonal(history, past).expected(ahead).sum() < 0.5 * office(ahead).sum()


def periods(history, past, ahead):
    seasonal = fit_seasonal(history, past)
    return np.array([seasonal.past_period(ahead, number, np.ones(history.shape[1])) for number in range(4)])


@pytest.mark.parametrize("down", [slice(-500, -280), slice(-200, -20), slice(-40, None)])
def test_a_long_outage_or_one_that_has_just_begun_is_not_replayed(down):
    past, ahead = weeks()
    history = noisy(office(past))
    history[down] *= 0.01
    assert error(history, past, ahead, office(ahead)) < 0.03
    for repeated in (fit_seasonal(history, past).realistic(ahead), *periods(history, past, ahead)):
        assert (repeated > 0.7 * office(ahead)).all()


@pytest.mark.parametrize("seed", range(5))
def test_weeks_near_zero_do_not_blow_up_the_weeks_after_them(seed):
    past, ahead = weeks()
    history, quiet = noisy(office(past)), np.random.default_rng(seed).lognormal(-3, 2, (6 * WEEK, 1))
    history[: 6 * WEEK] = np.minimum(quiet, 10)
    seasonal = fit_seasonal(history, past)
    for repeated in (seasonal.realistic(ahead), *periods(history, past, ahead)):
        assert repeated.max() <= 1.5 * history.max()
        assert repeated.sum() == pytest.approx(office(ahead).sum(), rel=0.35)


def test_periods_are_different_weeks_with_their_bursts_and_series_that_peaked_apart_still_do():
    past, ahead = weeks()
    share = np.random.default_rng(1).random((past.count, 1))
    history = 100 * np.hstack([share, 1 - share])
    history[-WEEK - 5] *= 5
    totals = periods(history, past, ahead).sum(axis=2)
    assert totals.max(axis=1) / np.median(totals, axis=1) == pytest.approx([5, 1, 1, 1])
    assert totals[0].argmax() == WEEK - 5


def test_an_irregular_load_is_not_forecast_to_jump_in_the_next_slot():
    past, ahead = weeks(datetime(2024, 5, 8, 13, tzinfo=UTC))
    history = np.repeat(np.random.default_rng(4).uniform(60, 140, 8 * 7), 24)[:, None]
    seasonal = fit_seasonal(history, past)
    assert seasonal.expected(ahead)[0] == pytest.approx(seasonal.expected(past)[-1], rel=0.02)


def test_two_days_give_the_daily_shape_and_an_hour_gives_the_level():
    past, ahead = weeks()
    history = np.hstack([office(past), office(past), office(past) * np.nan])
    history[:-48, 0] = history[:-1, 1] = np.nan
    expected = fit_seasonal(history, past).expected(ahead)
    assert expected[:24, 0] == pytest.approx(history[-24:, 0])
    assert expected[:, 1] == pytest.approx(history[-1, 1])
    assert not expected[:, 2].any()


def test_a_mostly_idle_tenant_keeps_its_bursts():
    past, ahead = weeks()
    history = 1000.0 * (np.random.default_rng(3).random((past.count, 1)) < 0.04)
    assert fit_seasonal(history, past).expected(ahead).mean() == pytest.approx(40, rel=0.4)


def test_the_band_holds_about_eight_slots_in_ten():
    past, ahead = weeks()
    seasonal = fit_seasonal(noisy(office(past)), past)
    low, high = seasonal.band(np.ones(1))
    errors = noisy(office(ahead), 1) - seasonal.expected(ahead)
    assert ((errors >= low) & (errors <= high)).mean() == pytest.approx(0.8, abs=0.08)


def test_the_short_term_forecast_follows_a_lasting_departure():
    past, ahead = weeks()
    random, drift = np.random.default_rng(2), np.zeros(past.count)
    for slot in range(1, past.count):
        drift[slot] = 0.9 * drift[slot - 1] + random.normal(0, 2) + 25 * (slot == past.count - 3)
    history = office(past) + drift[:, None]
    forecast = forecast_short_term(history, past, np.ones(24, dtype=int))
    lift = forecast.expected[:, 0] - office(ahead)[:24, 0]
    assert lift[0] == pytest.approx(0.9 * drift[-1], rel=0.25)
    assert lift[23] < lift[0] / 2
    assert forecast.errors.values[:, 0].std() < forecast.errors.values[:, 23].std()
