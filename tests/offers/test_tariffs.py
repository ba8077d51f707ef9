"""The planner optimises the terms that the bill charges."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from tests.offers.problems import planned, problem_of
from tests.support.tariffs import tariff_of
from upmrd.model.bill import compute_bill
from upmrd.model.tariff import (
    DemandCharge,
    EnergyCharge,
    MinimumCharge,
    Ratchet,
    Tier,
    TieredEnergyCharge,
    YearlyPeak,
)
from upmrd.tariffs.costs import convex_costs
from upmrd_rates import Rates
from upmrd_urdb import Urdb

# One hour's deadline halves the burst's peak to 600 kW, and three hours' quarter it.
BURST = [[1200, 0, 0, 0, 0, 0]]


def plan_for(*charges, loss=0.5, loads=BURST, **options):
    return planned(problem_of(loads, [loss], charges, policy="menu", **options))


def granted(plan):
    return plan.chosen.terms.deadline_hours[0], plan.chosen.totals.peak_kw


def test_a_plain_demand_charge_buys_the_longest_deadline():
    assert granted(plan_for(DemandCharge("demand", 10.0))) == pytest.approx((3, 300))


@pytest.mark.parametrize(
    "floor",
    [{"contract_kw": 600}, {"ratchet": Ratchet(0.5, months=(1,), earlier_peaks_kw={"2024-01": 1200})}],
    ids=["contract", "ratchet"],
)
def test_nothing_is_paid_to_shave_below_the_billed_floor(floor):
    plan = plan_for(DemandCharge("demand", 10.0, **floor))
    assert granted(plan) == pytest.approx((1, 600))
    assert plan.chosen.totals.bill == pytest.approx(6000)


def test_a_peak_that_has_left_the_lookback_is_no_floor():
    ratchet = Ratchet(0.5, lookback_months=3, months=(1,), earlier_peaks_kw={"2024-01": 1200})
    assert granted(plan_for(DemandCharge("demand", 10.0, ratchet=ratchet))) == pytest.approx((3, 300))


def test_a_peak_already_set_in_the_cycle_is_free_to_use_again():
    problem = problem_of(BURST, [0.5], [DemandCharge("demand", 10.0)], policy="menu")
    plan = planned(replace(problem, tariff=replace(problem.tariff, peaks_so_far_kw={"demand": 600})))
    assert granted(plan) == pytest.approx((1, 600))


def test_a_peak_is_shaved_for_the_floor_that_it_would_leave_to_later_cycles():
    year = {f"{2023 + (month < 6)}-{month:02}": 320 for month in range(1, 13)}
    ratcheted = DemandCharge("demand", 0.5, ratchet=Ratchet(0.8, earlier_peaks_kw=year))
    assert not plan_for(DemandCharge("demand", 0.5)).card.pays
    plan = plan_for(ratcheted)
    assert granted(plan) == pytest.approx((2, 400))
    assert plan.chosen.totals.carried_cost == pytest.approx(0, abs=1e-6)
    assert plan.baseline.totals.carried_cost == pytest.approx(11 * 0.5 * (0.8 * 1200 - 320))
    assert "ratchet" in plan.notes[0]


def test_a_burst_within_one_demand_interval_is_already_averaged():
    charge = DemandCharge("demand", 10.0, interval_minutes=60)
    plan = plan_for(charge, loads=[[300, 0, 0, 0, 0, 0, 0, 0]], minutes=15, max_deadline_hours=0.75)
    assert not plan.card.pays
    assert plan.chosen.totals.bill == pytest.approx(3000)
    plan = plan_for(charge, loads=[[0, 0, 0, 300, 0, 0, 0, 0]], minutes=15, max_deadline_hours=0.75)
    assert plan.chosen.terms.deadline_hours[0] == 0.25
    assert plan.chosen.totals.bill == pytest.approx(1500)


def test_nothing_is_paid_to_go_below_the_minimum_bill():
    plan = plan_for(DemandCharge("demand", 10.0), MinimumCharge("minimum", 6000))
    assert plan.chosen.terms.deadline_hours[0] == 1
    assert plan.chosen.totals.bill == pytest.approx(6000)


def test_rising_demand_tiers_are_shaved_down_to_the_cheap_one():
    plan = plan_for(DemandCharge("demand", (Tier(1.0, 600), Tier(10.0))))
    assert granted(plan) == pytest.approx((1, 600))
    assert plan.proof.gap < 1e-9
    assert not plan.notes


def test_falling_demand_tiers_are_named_as_approximated_and_billed_exactly():
    plan = plan_for(DemandCharge("demand", (Tier(12.0, 500), Tier(8.0))))
    assert plan.chosen.totals.bill == pytest.approx(12 * 300)
    assert plan.baseline.totals.bill == pytest.approx(12 * 500 + 8 * 700)
    assert plan.notes[0].startswith("demand: its tiers")


@pytest.mark.parametrize(("first", "second", "moves"), [(0.1, 2.0, True), (0.3, 0.1, False)])
def test_work_leaves_a_tiered_window_only_if_its_blocks_cost_more_than_the_reward(first, second, moves):
    window = np.arange(6) == 0
    plan = plan_for(TieredEnergyCharge("day", (Tier(first, 200), Tier(second)), window))
    assert plan.chosen.totals.bill == pytest.approx(0 if moves else first * 200 + second * 1000)
    assert plan.notes[0].startswith("day: its tiers")


def test_blocks_sized_by_the_peak_act_as_a_demand_charge():
    plan = plan_for(TieredEnergyCharge("hours use", (Tier(10.0, 0.5), Tier(0.0)), per_peak_kw=True), loss=0.1)
    assert granted(plan) == pytest.approx((3, 300))
    assert plan.chosen.totals.bill == pytest.approx(1500)


def test_work_moves_to_the_cheapest_price_within_its_deadline():
    plan = plan_for(EnergyCharge("energy", np.array([2, 1.9, 0.1, 1, 0, 0])))
    assert plan.chosen.schedule.pools[0].served_requests == pytest.approx([0, 0, 1200, 0, 0, 0])


def urdb_problem(path):
    tariff, _ = tariff_of(Urdb(path=path), "2018-07-01")
    hour = np.arange(tariff.slots.count)
    load = 2000 + 1000 * np.sin((hour - 9) * math.tau / 24) + 1500 * (hour % 97 == 15)
    problem = problem_of([load, load], [None, 0.002], max_deadline_hours=6)
    return replace(problem, tariff=tariff)


def hinge_cost(peak, peak_kw, later=False):
    return sum(one.per_kw * max(peak_kw - one.above_kw, 0) for one in peak.hinges if one.billed or later)


def assert_planned_as_billed(problem):
    plan = planned(problem, advise=False)
    grid_kwh, totals = plan.chosen.schedule.grid_kwh, plan.chosen.totals
    assert totals.bill == pytest.approx(compute_bill(problem.tariff, grid_kwh).total)
    assert plan.saving > 0
    costs = convex_costs(problem.tariff, problem.pools[0].arrivals)
    modelled = costs.fixed + costs.energy.per_kwh @ grid_kwh
    modelled += sum(hinge_cost(peak, grid_kwh[peak.window].max()) for peak in costs.peaks)
    assert modelled == pytest.approx(totals.bill, rel=0.01 if costs.approximated else 1e-9)
    assert costs.approximated or plan.proof.gap < 1e-6


def test_a_urdb_record_is_planned_as_it_is_billed(tmp_path):
    afternoons = [[int(12 <= hour < 18) for hour in range(24)]] * 12
    record = {
        "energyratestructure": [[{"rate": 0.05}], [{"rate": 0.09}]],
        "demandratestructure": [[{"rate": 2}], [{"rate": 8, "max": 4000}, {"rate": 12}]],
        "flatdemandstructure": [[{"rate": 5}]],
        "flatdemandmonths": [0] * 12,
    }
    record |= {
        f"{kind}week{days}schedule": afternoons for kind in ("energy", "demand") for days in ("day", "end")
    }
    (tmp_path / "rate.json").write_text(json.dumps(record))
    assert_planned_as_billed(urdb_problem(tmp_path / "rate.json"))


def test_real_urdb_records_are_planned_as_they_are_billed(shared):
    paths = [path for path in (shared / "data/urdb").glob("*.json") if not path.name.startswith("pysam")]
    assert len(paths) >= 6
    for path in paths:
        assert_planned_as_billed(urdb_problem(path))


@pytest.mark.parametrize(("earlier_kw", "expected"), [(100, (3, 300)), (600, (1, 600)), (1200, (0, 1200))])
def test_a_yearly_peak_is_shaved_down_to_the_years_earlier_one(earlier_kw, expected):
    charge = DemandCharge("yearly", 10.0, yearly=YearlyPeak(2024, {"2024-01": earlier_kw}))
    assert granted(plan_for(charge)) == pytest.approx(expected)


def test_a_yearly_peak_is_valued_at_its_whole_cost_even_in_january():
    tariff, _ = tariff_of(Rates(yearly_demand_per_kw=120), "2024-01-01")
    (peak,) = convex_costs(tariff, np.full(tariff.slots.count, 100.0)).peaks
    assert hinge_cost(peak, 100) == pytest.approx(1000)
    assert hinge_cost(peak, 100, later=True) == pytest.approx(12_000)
