import math

import numpy as np
import pytest

from upmrd.model.offer import Item, RateCard
from upmrd.model.roster import Roster
from upmrd.model.tenant import Pricing, Tenant

CURVE = RateCard("log", 0.33, 24)
MENU = RateCard("menu", items=(Item(2, 0.6), Item(6, 1.0)))


def test_the_response_to_a_curve_is_clamped_and_paid_unrounded():
    terms = CURVE.predicted(np.array([math.inf, 0.5, 0.11, 0.1, 0.001, 0]))
    assert terms.deadline_hours.tolist() == [0, 0, 2, 2.3, 24, 24]
    assert terms.reward_per_unit[3] == pytest.approx(0.33 * math.log(3.3))
    assert terms.deadline_slots(1.0).tolist() == [0, 0, 2, 2, 24, 24]


def test_every_five_minute_step_buys_its_slot_despite_floats():
    for slots in range(1, 289):
        card = RateCard("log", 0.11 * (1 + slots / 12), 24)
        assert card.predicted(np.array([0.11])).deadline_slots(5 / 60) == slots


def test_an_indifferent_tenant_takes_the_longer_item():
    terms = MENU.predicted(np.array([math.inf, 0.31, 0.3, 0.2, 0.1, 0]))
    assert terms.deadline_hours.tolist() == [0, 0, 2, 2, 6, 6]


def test_a_declaration_earns_the_longest_item_within_it():
    terms = MENU.declared(np.array([1.9, 2, 5, 100]))
    assert terms.deadline_hours.tolist() == [0, 2, 2, 6]
    assert terms.reward_per_unit.tolist() == [0, 0.6, 0.6, 1.0]


@pytest.mark.parametrize("card", [CURVE, MENU])
def test_a_choice_reveals_a_range_that_holds_the_loss(card):
    losses = np.geomspace(0.001, 2, 200)
    for loss, hours in zip(losses, card.predicted(losses).deadline_hours, strict=True):
        lowest, highest = card.revealed_loss(hours)
        assert lowest <= loss <= highest


def test_a_menu_reveals_the_slopes_on_either_side():
    assert MENU.revealed_loss(2) == pytest.approx((0.1, 0.3))


def hours_in_force(card, losses_and_declarations, undeclared="predicted"):
    tenants = [
        Tenant(name=str(number), loss_per_hour=loss, deadline_hours=hours)
        for number, (loss, hours) in enumerate(losses_and_declarations)
    ]
    terms = Roster.of(tenants).terms(card, Pricing(price_per_unit=1, undeclared=undeclared), 1.0)
    return terms.deadline_hours.tolist()


@pytest.mark.parametrize(("undeclared", "hours"), [("predicted", [6, 2, 2]), ("never_deferred", [0, 2, 2])])
def test_declarations_replace_predictions(undeclared, hours):
    assert hours_in_force(MENU, [(0.05, None), (0.05, 2), (None, 3)], undeclared) == hours


def test_nobody_is_held_to_a_declaration_that_earns_nothing():
    assert hours_in_force(RateCard("log", 0.0, 24), [(0.1, 5)]) == [0]
