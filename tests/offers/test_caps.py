"""Plans and offers know the power caps."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.offers.problems import (
    planned,
    problem_of,
    random_problem,
)
from tests.support.api import command
from tests.support.engine import CONFIG, evening_load, hour, running
from tests.support.site import FREE_SWITCHING, configured
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import NO_OFFER
from upmrd.model.tariff import EnergyCharge
from upmrd.model.times import unix
from upmrd.store.entries import PowerCap

POLICIES = pytest.mark.parametrize("policy", ["log", "menu", "pay_when_held"])
INF = np.inf


def flat_site(policy, cap_kw):
    """Two tenants take 100 kW each at a flat price, so only a cap makes a deadline worth anything."""
    problem = problem_of([[100] * 6] * 2, [None, 0.01], [EnergyCharge("energy", 0.1)], policy=policy)
    return replace(problem, cap_kw=np.array(cap_kw))


@pytest.mark.parametrize(
    ("policy", "reward"),
    # The log curve needs a factor of 3 x 0.01 to win two hours, and pays that times ln 3 on all 600 units.
    [("log", 0.03 * np.log(3) * 600), ("menu", 0.02 * 600), ("pay_when_held", 0.02 * 200)],
)
def test_the_offer_buys_the_deadline_that_a_cap_needs_and_no_more(policy, reward):
    plan = planned(flat_site(policy, [INF, 100, 100, INF, INF, INF]))
    assert plan.chosen.terms.deadline_hours == pytest.approx([0, 2])
    assert plan.chosen.schedule.grid_kwh[1:3] == pytest.approx([100, 100])
    assert plan.baseline.schedule.grid_kwh == pytest.approx([200] * 6)
    assert plan.saving == pytest.approx(-reward)
    assert any("keep the power caps" in note for note in plan.card_notes)


@POLICIES
def test_nothing_is_paid_for_a_cap_that_no_deadline_could_keep(policy):
    plan = planned(flat_site(policy, [INF, 90, INF, INF, INF, INF]))
    assert not plan.card.pays
    assert any("passes it by up to 110.0 kW" in note for note in plan.notes)


@POLICIES
def test_a_published_card_is_not_changed_for_a_cap(policy):
    plan = planned(flat_site(policy, [INF, 100, INF, INF, INF, INF]), NO_OFFER)
    assert (plan.card, plan.saving) == (NO_OFFER, pytest.approx(0))
    assert any("passes it by up to 100.0 kW" in note for note in plan.notes)


def test_a_cap_costs_what_it_moves_into_dearer_hours():
    prices = EnergyCharge("energy", np.array([0.1, 0.1, 0.3, 0.5]))
    problem = problem_of([[100] * 4], [0.0], [prices], policy="menu")
    plan = planned(replace(problem, cap_kw=np.array([40, 130, INF, INF])))
    assert plan.chosen.schedule.grid_kwh == pytest.approx([40, 130, 130, 100])
    assert plan.saving == pytest.approx(-30 * 0.2)
    assert "Power caps cost 6.00, which the saving allows for." in plan.notes


@POLICIES
@pytest.mark.parametrize("seed", range(12))
def test_a_plan_keeps_each_cap_or_says_that_it_cannot(seed, policy):
    problem, random = random_problem(seed, policy), np.random.default_rng(seed)
    try:
        free = planned(problem, advise=False)
    except InfeasibleError:
        pytest.skip("the load does not fit this site")
    free_kw = free.chosen.schedule.grid_kwh / problem.slots.hours
    slack = planned(replace(problem, cap_kw=free_kw + 1e-3), advise=False)
    assert (slack.card, slack.chosen.totals, slack.notes) == (free.card, free.chosen.totals, free.notes)
    cap_kw = np.where(
        np.arange(len(free_kw)) == free_kw.argmax(), free_kw.max() * random.uniform(0.7, 0.98), INF
    )
    plan = planned(replace(problem, cap_kw=cap_kw), advise=False)
    over_kw = (plan.chosen.schedule.grid_kwh / problem.slots.hours - cap_kw).max()
    assert (over_kw > 1e-6) == any("too short to keep" in note for note in plan.notes)
    assert over_kw <= (free_kw - cap_kw).max() + problem.one_machine_kw
    assert plan.baseline is None or plan.baseline.totals == free.baseline.totals


def test_the_daemons_card_and_plan_and_the_plan_command_know_an_entered_cap(tmp_path):
    config = configured(
        CONFIG,
        tariff=[{"source": "rates", "energy_per_kwh": 0.1}],
        daemon={"state_dir": "state"},
        site=FREE_SWITCHING,
        cycle={"boundary": "close"},
    )
    with running(tmp_path, evening_load(), config=config) as engine:
        assert engine.advance(hour(0)) == {}
        engine.store.events.add(PowerCap(unix(hour(60)), unix(hour(62)), 600), unix(hour(1)))
        for count in (40, 48):
            assert engine.advance(hour(count)) == {}
        cards = [engine.store.cycles.card_at(unix(hour(count))).record.card for count in (0, 48)]
        rows = engine.store.slots.rows("plan", unix(hour(60)), unix(hour(62))).values()
        result = command(
            tmp_path / "config.toml", "plan", "--at", "2024-05-08", "--json", "--out", tmp_path / "out"
        )
    assert [card.pays for card in cards] == [False, True]
    assert max(row.power_kw for row in rows) <= 600 < min(row.baseline_power_kw for row in rows)
    assert pd.read_csv(tmp_path / "out/schedule.csv")["power_kw"][12:14].max() <= 600
    assert any("keep the power caps" in note for note in json.loads(result.stdout)["notes"])
