"""Cards chosen on past periods, less what control loses."""

from dataclasses import replace

import numpy as np
import pytest

from tests.offers.problems import past_period, planned, problem_of
from upmrd.model.tariff import DemandCharge, EnergyCharge

POLICIES = ["log", "menu", "pay_when_held"]
FLAT = np.ones(6)
SPIKE = np.array([1.0, 1, 21, 1, 1, 1])


def on_prices(policy, forecast, *past):
    problem = problem_of([[100] * 6], [0.5], [EnergyCharge("energy", forecast)], policy=policy)
    tariffs = [replace(problem.tariff, charges=(EnergyCharge("energy", prices),)) for prices in past]
    return replace(problem, periods=tuple(past_period(problem, one) for one in tariffs))


@pytest.mark.parametrize("policy", POLICIES)
def test_spikes_that_a_smooth_forecast_lacks_are_offered_for(policy):
    assert not planned(on_prices(policy, FLAT)).card.pays
    plan = planned(on_prices(policy, FLAT, SPIKE, np.roll(SPIKE, 1), np.roll(SPIKE, -1)))
    reward = {"log": 600 * np.log(2), "menu": 600 * 0.5, "pay_when_held": 100 * 0.5}[policy]
    assert plan.chosen.terms.deadline_hours.tolist() == [1]
    assert plan.expected.mean == pytest.approx(100 * 20 - reward, rel=0.05)
    assert plan.expected.low < plan.expected.mean < 100 * 20 - reward
    assert plan.expected.stretches == 3


@pytest.mark.parametrize("policy", ["log", "menu"])
def test_a_bet_on_one_past_spike_is_not_made_but_paying_when_held_risks_nothing(policy):
    past = SPIKE, FLAT, FLAT, FLAT
    plan = planned(on_prices(policy, SPIKE, *past))
    assert (plan.card.pays, plan.saving, plan.expected.is_open) == (False, 0, False)
    assert "no clear gain" in plan.card_notes[0]
    assert planned(on_prices("pay_when_held", SPIKE, *past)).card.pays


def test_less_is_expected_of_peaks_that_come_at_no_usual_time():
    def expected(*starts):
        problem = problem_of([[100] * 48], [0.01], [DemandCharge("demand", 10.0)], policy="menu")
        bursts = [100 + 100.0 * (np.arange(48) // 3 == start)[:, None] for start in starts]
        return planned(replace(problem, periods=tuple(past_period(problem, series=one) for one in bursts)))

    regular, irregular = expected(4, 4, 4, 4).expected, expected(1, 5, 9, 12).expected
    assert irregular.mean < 0.8 * regular.mean
    assert irregular.high - irregular.low > regular.high - regular.low


def test_a_battery_in_short_slots_has_its_offer_chosen_on_past_periods_in_hours():
    count = 11 * 288
    prices = np.where(np.arange(count) // 12 % 24 == 17, 21.0, 1.0)
    battery = {"capacity_kwh": 10, "charge_kw": 10, "discharge_kw": 10}
    charges = [EnergyCharge("energy", prices)]
    problem = problem_of([[100] * count], [0.5], charges, minutes=5, policy="menu", battery=battery)
    plan = planned(replace(problem, periods=(past_period(problem),)))
    assert "steps of an hour" in plan.card_notes[0]
    assert (plan.chosen.terms.deadline_hours.tolist(), len(plan.chosen.schedule.grid_kwh)) == ([1], count)
    # Each day, the dear hour's 1,200 kWh move to a cheap one. That leaves the battery nothing to supply.
    assert plan.saving == pytest.approx(11 * 1200 * 20 - 0.5 * 100 * count)


def test_a_load_that_needs_deadlines_to_fit_is_offered_them_whatever_the_past_was():
    problem = problem_of([[1200, 0, 0, 0]], [0.5], site={"machines": 600}, policy="menu")
    plan = planned(replace(problem, periods=(past_period(problem, series=np.full((4, 1), 300.0)),)))
    assert (plan.card.pays, plan.baseline, plan.expected) == (True, None, None)
