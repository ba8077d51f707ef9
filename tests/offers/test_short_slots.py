"""Plans in short slots that are guided by a solve in hours, against the exact programme."""

import numpy as np
import pandas as pd
import pytest

from tests.support.engine import CONFIG, START, TENANTS, setup_for
from tests.support.site import FREE_SWITCHING, battery, configured
from upmrd.offers.cycle import CycleProgramme, Deadlines
from upmrd.offers.planner import plan_cycle
from upmrd.sources.feeds import Feeds


@pytest.mark.parametrize(
    ("policy", "days", "noise", "tables"),
    [
        ("pay_when_held", 4, 0.0, {}),
        ("pay_when_held", 4, 0.05, {"battery": battery(300, 200, wear_per_kwh=0.05)}),
        ("menu", 11, 0.05, {"battery": battery(300, 200, wear_per_kwh=0.05), "site": FREE_SWITCHING}),
    ],
)
def test_a_guided_plan_keeps_nearly_all_of_the_exact_saving(tmp_path, policy, days, noise, tables):
    random = np.random.default_rng(0)
    index = pd.date_range(START, periods=288 * days, freq="5min", name="time")
    shape = 1 + np.exp(-(((index.hour.to_numpy() - 19) / 2) ** 2))
    load = pd.DataFrame(1700 * shape[:, None] * random.normal(1, noise, (len(index), 3)), index, TENANTS)
    config = configured(
        CONFIG,
        cycle={"days": days, "slot_minutes": 5},
        pricing={"policy": policy, "max_deadline_hours": 3},
        workload={"forecast": "given"},
        **tables,
    )
    feeds = Feeds(setup_for(tmp_path, load.round(), config=config))
    problem = feeds.standalone(feeds.calendar.cycle_at(START), START, from_start=True)[0]
    plan = plan_cycle(problem, feeds.budget(), advise=False)
    terms = plan.chosen.terms
    exact = CycleProgramme(problem, lambda: 60).solve(Deadlines.of(terms, 1 / 12)).cost
    best = plan.baseline.totals.cost - exact - plan.chosen.totals.reward * (not terms.when_held)
    assert 0.97 * best < plan.saving <= best + 0.01
    assert any("a solve in hours" in note for note in plan.notes)
