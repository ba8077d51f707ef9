import math
import re
from dataclasses import replace

import numpy as np
import pytest

from tests.offers.problems import declared, planned, problem_of, with_due
from upmrd.model.errors import InfeasibleError, UpmrdError
from upmrd.model.offer import Item, RateCard
from upmrd.model.tariff import DemandCharge, EnergyCharge
from upmrd.offers import planner, solves
from upmrd.optimise.budget import Budget
from upmrd.optimise.highs import SolverError

BURST = [[1200, 0, 0, 0, 0, 0]]
DEMAND = [DemandCharge("demand", 10.0)]
POLICIES = pytest.mark.parametrize("policy", ["log", "menu", "none"])


def test_the_papers_own_losses_give_47_candidates():
    plan = planned(problem_of(BURST * 2, [0.1, 0.11], max_deadline_hours=24))
    assert plan.proof.candidates == 47  # 0.1 × 11 is 0.11 × 10, and 0.1 × 22 is 0.11 × 20.


@pytest.mark.parametrize("loss", [0.1 + 0.2, 1e-300, 1e9])
def test_a_loss_of_any_size_or_precision_is_planned(loss):
    plan = planned(problem_of(BURST * 2, [loss, 1 / 3], DEMAND))
    assert plan.chosen.totals.peak_kw == pytest.approx(1200 if loss > 1 else 600)


@POLICIES
def test_where_no_offer_pays_nothing_is_offered(policy):
    plan = planned(problem_of([[500] * 6], [0.1], policy=policy))
    assert not plan.card.pays
    assert plan.card.listed(1.0) == [Item(0, 0)]
    assert (plan.chosen.totals.reward, plan.saving, plan.chosen.terms.deadline_hours[0]) == (0, 0, 0)


@POLICIES
@pytest.mark.parametrize("boundary", ["free", "close", "carry"])
def test_no_load_costs_nothing(policy, boundary):
    plan = planned(problem_of([[0] * 6] * 2, [None, 0.1], policy=policy, boundary=boundary))
    assert (plan.chosen.totals.cost, plan.proof.gap, plan.card.pays) == (0, 0, False)
    assert not plan.chosen.schedule.pools[0].machines.any()


@POLICIES
@pytest.mark.parametrize("options", [{"losses": [None]}, {"losses": [0.1], "max_deadline_hours": 0.5}])
def test_with_nothing_to_defer_the_plan_is_the_baseline(policy, options):
    plan = planned(problem_of(BURST, policy=policy, **options))
    assert (plan.saving, plan.card.pays) == (0, False)


@pytest.mark.parametrize("policy", ["log", "menu"])
def test_a_tenant_that_loses_nothing_grants_the_longest_deadline_unpaid(policy):
    plan = planned(problem_of(BURST, [0.0], DEMAND, policy=policy))
    assert (plan.chosen.terms.deadline_hours[0], plan.chosen.totals.reward) == (3, 0)
    assert plan.saving == pytest.approx(9000)


@pytest.mark.parametrize("policy", ["log", "menu"])
def test_a_saving_that_whole_machines_would_eat_is_not_paid_for(policy):
    site = {"machines": 1, "idle_kw": 1}
    plan = planned(problem_of([[1, 0, 0, 0]], [0.01], DEMAND, site=site, policy=policy))
    assert not plan.card.pays
    assert plan.proof.gap > 0.5


def test_an_offer_is_passed_over_if_whole_machines_break_the_grid_limit():
    site = {"idle_kw": 1, "grid_limit_kw": 2.6}
    plan = planned(problem_of([[5, 0, 0, 0]], [1.0], [EnergyCharge("energy", 0.1)], site=site))
    assert plan.chosen.terms.deadline_hours[0] == 2
    assert plan.chosen.schedule.pools[0].machines.max() == 2


@pytest.mark.parametrize(
    ("site", "limit"),
    [({"machines": 500}, "site.machines (500)"), ({"grid_limit_kw": 500}, "site.grid_limit_kw (500)")],
)
@POLICIES
def test_infeasibility_names_the_limit_the_slots_and_the_shortfall(site, limit, policy):
    problem = problem_of([[0, 700, 620, 0, 0], [0, 0, 0, 0, 10]], [None, 0.1], site=site, policy=policy)
    wanted = (
        f"{limit} at 2024-06-01T01:00:00+00:00 to 2024-06-01T03:00:00+00:00. The worst slot is 200 machines "
        "short, at 2024-06-01T01:00:00+00:00, and 320 requests would be late in all"
    )
    with pytest.raises(InfeasibleError, match=re.escape(wanted)):
        planned(problem)


def test_machines_that_can_neither_run_nor_stop_within_the_grid_limit_are_named():
    site = {"idle_kw": 1, "stop_kwh": 1, "initial_machines": 900, "grid_limit_kw": 500}
    with pytest.raises(InfeasibleError, match="the 900 machines that are on"):
        planned(problem_of([[1, 1]], [None], site=site))


def test_a_load_that_fits_only_when_deferred_has_no_baseline():
    plan = planned(problem_of(BURST, [50.0], site={"machines": 400}))
    assert plan.chosen.terms.deadline_hours[0] == 2
    assert (plan.baseline, plan.saving, plan.advice.saving_if_loss_lower) == (None, None, None)


def test_the_boundary_decides_what_a_last_slots_burst_costs():
    totals = {
        boundary: planned(problem_of([[300, 300, 1200]], [0.0], DEMAND, boundary=boundary)).chosen.totals
        for boundary in ("free", "close", "carry")
    }
    assert (totals["free"].cost, totals["close"].cost) == pytest.approx((0, 12_000))
    assert (totals["carry"].peak_kw, totals["carry"].carried_cost) == pytest.approx(
        (300, 900 * 12_000 / 1800)
    )


def test_work_carried_in_is_served_when_due_and_credited():
    problem = problem_of([[100] * 4], [None], [EnergyCharge("e", np.array([3.0, 2, 1, 2]))], boundary="carry")
    plan = planned(with_due(problem, 10, 20, 0, 40))
    assert plan.splits[0].carried_in_requests == pytest.approx([10, 20, 40, 0])
    assert plan.chosen.totals.carried_cost == pytest.approx(-70 * 2)


@pytest.mark.parametrize(("boundary", "left_kwh"), [("carry", 50), ("free", 0)])
def test_emptying_the_battery_is_no_gain_under_carry(boundary, left_kwh):
    battery = {"capacity_kwh": 50, "charge_kw": 50, "discharge_kw": 50, "initial_kwh": 50}
    plan = planned(problem_of([[100] * 4], [None], battery=battery, boundary=boundary))
    assert plan.chosen.schedule.battery_level_kwh[-1] == pytest.approx(left_kwh)


def test_days_of_negative_prices_with_a_lossy_battery_end_with_a_small_gap():
    prices = np.where(np.arange(96) % 24 < 6, -0.2, 0.1)
    battery = {"capacity_kwh": 300, "charge_kw": 300, "discharge_kw": 300, "efficiency": 0.8}
    plan = planned(problem_of([[9000] * 96], [None], [EnergyCharge("e", prices)], battery=battery))
    assert plan.proof.gap <= 5e-5
    assert (plan.chosen.schedule.battery_kwh[prices < 0] < 0).any()


def test_the_marginal_cost_is_what_one_more_request_costs():
    plan = planned(problem_of([[100, 300, 200]], [None], site={"requests_per_machine_hour": 2}))
    assert plan.chosen.schedule.pools[0].marginal_cost == pytest.approx([0.025, 5.025, 0.025])


def test_advice_keeps_the_offer_and_moves_the_loss_by_a_fifth():
    plan = planned(problem_of(BURST, [0.5], DEMAND))
    assert plan.card.reward_factor == 1.5
    higher, lower = 12_000 - 6000 - 1800 * math.log(1.5 / 0.6), 12_000 - 4000 - 1800 * math.log(1.5 / 0.4)
    assert plan.advice.saving_if_loss_higher == pytest.approx(higher)
    assert plan.advice.saving_if_loss_lower == pytest.approx(lower)
    assert plan.advice.tenant_gain == pytest.approx(1200 * (1.5 * math.log(3) - 1))


def test_a_declaration_replaces_the_prediction_but_not_the_offer():
    plan = planned(declared(problem_of(BURST, [0.5], DEMAND), 1.0))
    assert plan.card.reward_factor == 1.5
    assert (plan.chosen.totals.peak_kw, plan.chosen.totals.reward) == pytest.approx((600, 1800 * math.log(2)))
    assert "declarations" in plan.notes[0]


def test_undeclared_tenants_can_be_left_alone():
    problem = problem_of(BURST * 2, [0.5, 0.5], DEMAND, undeclared="never_deferred")
    terms = planned(declared(problem, math.nan, 2.0)).chosen.terms
    assert terms.deadline_hours.tolist() == [0, 2]
    assert terms.reward_per_unit[0] == 0


def test_a_binding_card_is_kept_however_poor():
    card = RateCard("menu", items=(Item(1.0, 20.0),))
    plan = planned(problem_of(BURST, [0.5], DEMAND), card)
    assert plan.card is card
    assert plan.saving == pytest.approx(6000 - 24_000)


@pytest.mark.parametrize("policy", ["log", "menu"])
def test_a_search_cut_short_reports_a_gap_that_covers_the_optimum(policy):
    problem = problem_of(BURST, [0.5], DEMAND, policy=policy)
    hurried, best = planner.plan_cycle(problem, Budget(search_seconds=0)), planned(problem).chosen.totals.cost
    assert hurried.chosen.totals.cost * (1 - hurried.proof.gap) <= best + 1e-6 < hurried.chosen.totals.cost


def test_a_solve_with_no_time_left_says_so():
    problem = problem_of(np.random.default_rng(0).random((1, 200)) * 1000, [0.1])
    with pytest.raises(SolverError, match=r"solver\.timeout_seconds"):
        planner.plan_cycle(problem, Budget(timeout_seconds=0))


def test_a_plan_that_fails_its_audit_is_not_returned(monkeypatch):
    honest = solves.costed

    def too_few_machines(programme, terms, schedule):
        pools = tuple(replace(one, machines=one.machines // 2) for one in schedule.pools)
        return honest(programme, terms, replace(schedule, pools=pools))

    monkeypatch.setattr(solves, "costed", too_few_machines)
    with pytest.raises(UpmrdError, match=r"failed its audit.*too few machines"):
        planned(problem_of(BURST, [0.5]))
