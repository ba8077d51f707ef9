"""The next card, after what tenants made of this one."""

import math

import numpy as np
import pytest

from tests.support.engine import CONFIG, evening_load, hour, running
from tests.support.site import configured, tenants
from upmrd.model.offer import Item, RateCard
from upmrd.model.times import unix
from upmrd.offers.published import public_cards
from upmrd.store.declarations import Declaration

MENU = RateCard("menu", items=(Item(2, 0.4), Item(6, 0.8)))


@pytest.mark.parametrize(
    ("card", "hours", "guess", "believed"),
    [
        (MENU, 2, 0.15, 0.15),
        (MENU, 2, 0.5, 0.2),
        (MENU, 2, math.inf, 0.2),
        (MENU, 2, 0.1, 0.12),
        (MENU, 0, 0.2, 0.24),
        (MENU, 0, math.inf, math.inf),
        (MENU, 9, 0.0, 0.0),
        (RateCard("log", 0.6, 24), 2, 0.01, 0.2),
        (RateCard("log", 0.6, 24), 2, 0.21, 0.21),
    ],
)
def test_a_guess_is_kept_unless_the_choice_belies_it(card, hours, guess, believed):
    assert card.likely_loss(hours, guess) == pytest.approx(believed)


def cards_after(folder, declare, policy="menu", losses=(0.1, 0.1), **pricing):
    """`declare` is given the first card's longest deadline, and returns (tenant, hours) pairs."""
    config = configured(
        CONFIG,
        pricing={"policy": policy, "undeclared": "never_deferred"} | pricing,
        tenants=tenants({"web": None, "batch": losses[0], "reports": losses[1]}),
    )
    with running(folder, evening_load(), config=config) as engine:
        assert engine.advance(hour(0)) == {}
        first = engine.store.cycles.card_at(unix(hour(0))).record.card
        for count, (name, hours) in enumerate(declare(first.items[-1].deadline_hours), start=1):
            engine.store.pool().declarations.add(Declaration(name, hours, unix(hour(count)), "tenant"))
        assert engine.advance(hour(40)) == engine.advance(hour(48)) == {}
        plan = engine.store.cycles.plan_at(unix(hour(48))).record
        public = public_cards(engine.agreements, hour(48)).model_dump_json()
    assert "delay cost" not in public
    assert "batch" not in public
    return first, plan.offer, " ".join(plan.notes)


def rate(items):
    return items[-1].reward_per_unit / items[-1].deadline_hours


@pytest.mark.parametrize("notice_days", [0, 0.5])
@pytest.mark.parametrize("policy", ["menu", "pay_when_held"])
def test_tenants_that_turn_a_card_down_are_offered_more(tmp_path, policy, notice_days):
    first, second, notes = cards_after(
        tmp_path, lambda _: [("batch", 0), ("reports", 0)], policy, notice_days=notice_days
    )
    assert (rate(first.items), rate(second.items)) == pytest.approx((0.1, 0.12))
    assert "declarations revealed: batch 0.12, not 0.1; reports 0.12, not 0.1" in notes


def test_a_tenant_that_was_not_taken_for_flexible_is_counted_on_once_it_has_declared(tmp_path):
    _, _, notes = cards_after(tmp_path, lambda hours: [(name, hours) for name in ("web", "batch", "reports")])
    assert "web 0.1, though configured as not flexible." in notes


def test_the_card_is_made_for_those_who_took_part(tmp_path):
    first, second, notes = cards_after(tmp_path, lambda hours: [("batch", hours)], losses=(0.1, 0.2))
    assert first.predicted(np.array([0.2])).deadline_hours[0] > 0
    assert max(item.reward_per_unit / item.deadline_hours for item in second.items[1:]) == pytest.approx(0.1)
    assert "passed one over, or kept withdrawing: reports." in notes


def test_a_tenant_that_keeps_withdrawing_is_not_counted_on(tmp_path):
    _, _, notes = cards_after(
        tmp_path, lambda hours: [("batch", hours), *[("reports", None), ("reports", hours)] * 3]
    )
    assert "kept withdrawing: reports." in notes


def test_the_offer_stays_open_when_nobody_has_taken_it(tmp_path):
    first, second, notes = cards_after(tmp_path, lambda _: [])
    assert rate(second.items) == pytest.approx(rate(first.items))
    assert "passed over" not in notes


@pytest.mark.parametrize("policy", ["menu", "pay_when_held"])
def test_a_standing_declaration_keeps_an_item_when_the_best_deadline_is_longer(tmp_path, policy):
    listed = [one | {"deadline_hours": 2} for one in tenants({"batch": 0.1, "reports": 0.1})]
    config = configured(CONFIG, pricing={"policy": policy}, tenants=[{"name": "web"}, *listed])
    with running(tmp_path, evening_load(), config=config) as engine:
        assert engine.advance(hour(0)) == {}
        plan = engine.store.cycles.plan_at(unix(hour(0))).record
    assert (plan.offer.items[1], plan.offer.max_deadline_hours > 2) == (Item(2, pytest.approx(0.2)), True)
    assert (plan.offer.tenants["batch"].deadline_hours, plan.saving > 0) == (2, True)
    assert "keeps an item for declarations that stand at 2 h" in " ".join(plan.notes)
