"""The tutorial works as written, with a real daemon, and its money is right."""

import json
import re

import numpy as np
import pytest

from examples.generate_site import IDLE_KW, PEAK_KW, generate
from tests.docs.tutorial import PAGE, figures, follow
from tests.support.cluster import DEMAND, bill

HISTORY = generate()
TRUE_BILL = bill(HISTORY.meter_kw["2026-02"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def steps(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
        return follow(folder)


def printed(steps, command, beginning=""):
    """What follows `beginning` in the output of the step that has the command."""
    (step,) = (one for one in steps if f"upmrd {command}" in one.commands)
    return step.printed[re.search(f"^ *{beginning}", step.printed, re.MULTILINE).end() :]


def test_each_step_prints_what_is_shown_and_no_warning(steps):
    assert len(steps) == PAGE.read_text(encoding="utf-8").count("```sh") - 1
    for step in steps:
        advice = f"{step.commands}\nrefresh the page with `python -m tests.docs.tutorial`"
        assert figures(step.refreshed()) == pytest.approx(figures(step.shown), rel=0.05), advice
        assert "warning:" not in step.printed


def test_the_fit_and_the_bill_are_the_true_ones(steps):
    busy_kw = figures(printed(steps, "init", "Each busy machine adds"))[0]
    assert busy_kw == pytest.approx(PEAK_KW - IDLE_KW, rel=0.01)
    assert f"{TRUE_BILL:,.2f}" in printed(steps, "bill", "Total")


def test_the_delay_cost_is_a_tenth_of_the_break_even_figure(steps):
    typed = re.search(r"loss_per_hour = ([\d.]+)", "".join(step.commands for step in steps))[1]
    assert float(typed) == pytest.approx(figures(printed(steps, "compare", "training"))[2] / 10, rel=0.1)


@pytest.mark.usefixtures("steps")
def test_the_backtest_starts_from_the_true_bill_and_saves_less_than_hindsight(folder):
    trial = folder / "examples/trial"
    (books,) = json.loads((trial / "backtest/backtest.json").read_text())["cycles"]
    assert books["baseline"]["bill"] == pytest.approx(TRUE_BILL)
    assert 0 < books["saving"] < books["hindsight_saving"] < DEMAND * np.ptp(HISTORY.meter_kw)
    assert all((trial / one / "report.html").exists() for one in ("comparison", "backtest"))


def test_the_statement_pays_the_rate_card_on_held_work(steps):
    deadline, price = figures(printed(steps, "card", "Deadline +Reward a unit"))[:2]
    work, held, reward, granted, _, late = figures(printed(steps, "statements", "training"))[:6]
    assert work == pytest.approx(HISTORY.load["training"]["2026-02"].sum(), abs=0.5)
    assert 0 < held < work
    assert reward == pytest.approx(held * price, abs=price)
    assert (granted, late) == (deadline, 0)
