"""Many pools are taken as one to choose an offer, but only where that gives the same answer."""

from dataclasses import replace

import numpy as np
import pytest

from tests.offers.problems import planned, problem_of
from upmrd.model.problem import on_one_card
from upmrd.model.tariff import EnergyCharge

HOURS = np.arange(240) % 24
PRICES = [EnergyCharge("energy", np.where((HOURS == 17) | (HOURS == 18), 5.0, 1.0))]


def three_pools(first_machines):
    """Each keeps 100 machines busy, of 1, 2 and 3 kW. Only the first pool's work can wait."""
    problems = [
        problem_of(
            [[100] * 240], [loss], PRICES, site={"machines": most, "peak_kw": kw}, policy="pay_when_held"
        )
        for kw, loss, most in [(1, 0.5, first_machines), (2, None, 1000), (3, None, 1000)]
    ]
    pools = [replace(one.pools[0], name=name) for name, one in zip("abc", problems, strict=True)]
    return replace(problems[0], pools=on_one_card(pools))


def test_pools_with_machines_to_spare_are_taken_as_one():
    plan = planned(three_pools(1000))
    assert "pools taken as one" in plan.card_notes[0]
    # Each day, two dear hours' work waits two hours for a reward of 1.
    assert plan.saving == pytest.approx(10 * 200 * (5 - 1 - 1))


def test_a_full_pool_is_not_paid_to_wait_for_anothers_machines():
    plan = planned(three_pools(100))
    assert (plan.card.pays, plan.card_notes, plan.saving) == (False, (), pytest.approx(0))
