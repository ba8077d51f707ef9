"""Paying only for held work, beyond what brute force reaches. test_optimum.py holds it to brute force."""

import numpy as np
import pytest

from tests.offers.problems import declared, planned, problem_of, seeds, with_pricing
from upmrd.model.audit import audit
from upmrd.model.offer import Item, RateCard
from upmrd.model.tariff import DemandCharge, EnergyCharge
from upmrd.offers.held import policy as pay_when_held

HELD = {"policy": "pay_when_held"}
DEAR_EVENING = [EnergyCharge("energy", np.array([1.0, 1, 5, 5, 1, 1]))]


def held_by_tenant(plan):
    return np.vstack(list(plan.splits[0].held_blocks())).T


def many_types(count, seed=0, slots=48, **options):
    random = np.random.default_rng(seed)
    loads = random.lognormal(9, 0.7, (count, slots)) / count * (1.5 + np.sin(np.arange(slots) / 4))
    losses = np.geomspace(0.01, 0.6, count).round(6).tolist()
    return problem_of(loads, losses, **HELD | {"max_deadline_hours": 6} | options)


def test_only_the_dear_hours_work_is_paid_and_a_tenant_of_the_cheap_hours_earns_nothing():
    loads = [[100] * 6, [100, 100, 0, 0, 100, 100]]
    plan = planned(problem_of(loads, [0.5, 0.5], DEAR_EVENING, **HELD))
    assert plan.card.items == (Item(2, 1.0),)
    assert held_by_tenant(plan) == pytest.approx(np.array([[0, 0, 100, 100, 0, 0], [0] * 6]))
    assert (plan.chosen.totals.reward, plan.saving) == pytest.approx((200 * 1.0, 200 * (5 - 1 - 1.0)))
    assert planned(with_pricing(plan.problem, policy="menu")).saving == pytest.approx(0)


def test_new_work_passes_held_work_so_that_a_request_is_paid_for_once():
    """Holding each hour's work for one hour would cost the same, so the search may choose either."""
    problem = problem_of([[400, 200, 200, 0]], [0.5], [DemandCharge("demand", 10.0)], **HELD)
    plan = planned(problem, RateCard("pay_when_held", items=(Item(3, 1.5),)))
    assert planned(problem).saving == pytest.approx(200 * 10 - 200 * 1.5)
    assert held_by_tenant(plan)[0] == pytest.approx([200, 0, 0, 0])
    assert plan.saving == pytest.approx(200 * 10 - 200 * 1.5)


def test_a_margin_raises_the_reward_and_is_no_part_of_the_gap():
    plan = planned(problem_of([[100] * 6], [0.5], DEAR_EVENING, menu_margin=0.25, **HELD))
    assert (plan.card.items, plan.saving) == ((Item(2, 1.25),), pytest.approx(200 * (4 - 1.25)))
    assert plan.proof.gap < 1e-9


def test_a_declaration_takes_the_longest_item_within_it():
    problem = problem_of([[100] * 6] * 2, [0.5, 0.5], DEAR_EVENING, **HELD)
    problem = declared(problem, 1.5, 9)
    plan = planned(problem, RateCard("pay_when_held", items=(Item(1, 0.75), Item(2, 1.0))))
    assert held_by_tenant(plan).sum(axis=1) == pytest.approx([100, 200])
    assert plan.chosen.totals.reward == pytest.approx(100 * 0.75 + 200 * 1.0)


@pytest.mark.parametrize("seed", seeds(3))
def test_the_search_on_a_grid_comes_close_to_the_best_of_all_menus_and_its_gap_covers_the_rest(
    monkeypatch, seed
):
    problem = many_types(10, seed, slots=24)
    best = planned(problem)
    assert best.proof.gap < 1e-4
    monkeypatch.setattr(pay_when_held, "_MOST_MENUS", 0)
    found = planned(problem)
    assert found.saving > 0.97 * best.saving
    assert found.chosen.totals.cost * (1 - found.proof.gap) <= best.chosen.totals.cost


def test_a_thousand_types_get_at_most_four_items_and_more_than_the_menu_saves():
    problem = many_types(1000)
    plan = planned(problem)
    assert 1 < len(plan.card.items) <= 4
    assert plan.saving > planned(with_pricing(problem, policy="menu")).saving


def test_a_long_cycle_of_short_slots_has_its_menu_chosen_in_hours_and_is_scheduled_in_full():
    hours = np.arange(1056) // 4 % 24
    prices = np.where((hours == 17) | (hours == 18), 5.0, 1.0)
    plan = planned(problem_of([[100] * 1056], [0.5], [EnergyCharge("energy", prices)], minutes=15, **HELD))
    assert plan.card.items == (Item(2, 1.0),)
    # A request a slot keeps four machines busy for a quarter of an hour, which takes 1 kWh.
    assert plan.saving == pytest.approx(11 * 8 * 100 * (5 - 1 - 1.0))
    assert "steps of an hour" in plan.card_notes[0]
    assert plan.advice.saving_if_loss_lower == pytest.approx(plan.saving)


@pytest.mark.parametrize(
    ("table", "changes", "fault"),
    [
        ("held", {2: -10}, "unpaid work waits"),
        ("held", {2: -10}, "reward is given as"),
        ("held", {0: 10}, "work is paid that did not wait"),
        ("held", {3: 10}, "more work is held than arrived"),
        ("served", {4: -110, 5: 110}, "held work misses its deadline"),
    ],
)
def test_the_audit_catches_held_work_that_is_misstated(monkeypatch, table, changes, fault):
    plan = planned(problem_of([[100] * 6], [0.5], DEAR_EVENING, **HELD))
    blocks = {"served": [*plan.splits[0].blocks()], "held": [*plan.splits[0].held_blocks()]}
    blocks["served"][0][:, 0] = [100, 100, 0, 0, 300, 100]
    blocks[table][0][list(changes), 0] += list(changes.values())
    monkeypatch.setattr(plan.splits[0], "blocks", lambda: blocks["served"])
    monkeypatch.setattr(plan.splits[0], "held_blocks", lambda: blocks["held"])
    assert fault in "; ".join(audit(plan))
