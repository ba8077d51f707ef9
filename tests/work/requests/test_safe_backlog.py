from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from upmrd.control.decision import decide
from upmrd.control.past_peaks import DemandWindow
from upmrd.control.problem import ControlProblem
from upmrd.control.scenarios import certain
from upmrd.model.site import NO_BATTERY, Battery, Site
from upmrd.model.slots import Slots
from upmrd.tariffs.costs import Hinge
from upmrd.work.requests.safe_backlog import Clearing

USUAL = np.array([30.0, 20.0])


def problem_of(waiting, paid_for_kw):
    """A busy machine takes 1 kW, and doing nothing peaks at 100. Work that can wait may wait an hour."""
    return ControlProblem(
        site=Site(machines=1000, requests_per_machine_hour=1, pue=1, idle_kw=0, peak_kw=1),
        battery=NO_BATTERY,
        slot=Slots(datetime(2024, 6, 1, tzinfo=UTC), 1, 60, "UTC"),
        widths=np.ones(24, dtype=int),
        deadlines=np.array([0, 1]),
        machines=100,
        battery_kwh=0.0,
        due=np.array([waiting]),
        history=np.array([USUAL] * 10),
        latest=USUAL,
        price_per_kwh=np.zeros(24),
        coincident_per_kwh=np.zeros(24),
        peaks=(DemandWindow(np.ones(24, dtype=bool), (Hinge(paid_for_kw, 10.0),), harmless_kw=100),),
        cap_kw=np.full(24, np.inf),
        other_load_kw=np.zeros(24),
        headroom_kw=0.0,
        closing_slot=None,
        lately_busy=0.0,
        extra_work_kwh=0.0,
        held_cost=None,
    )


@pytest.mark.parametrize(("paid_for_kw", "ceiling"), [(90.0, 60.0), (58.0, 58.0), (40.0, 55.0)])
def test_waiting_work_would_fill_a_raised_ceiling_so_it_stays_within_the_peak_paid_for(paid_for_kw, ceiling):
    """A burst would need 60: the 30 that are due, and the 30 that cannot wait."""
    assert Clearing(problem_of(30.0, paid_for_kw)).least_ceiling(USUAL, 55.0) == pytest.approx(ceiling)


@pytest.mark.parametrize(("paid_for_kw", "charge_kwh"), [(58.0, 0.0), (64.0, 4.0)])
def test_charging_beside_a_raised_ceiling_sets_no_new_peak(paid_for_kw, charge_kwh):
    """Only 50 must run, and the battery would take the rest. But waiting work fills a ceiling of up to 60."""
    problem = replace(
        problem_of(30.0, paid_for_kw),
        battery=Battery(capacity_kwh=1000, charge_kw=20, discharge_kw=20),
        price_per_kwh=np.array([0.1, 0.05, *[0.2] * 22]),
    )
    arrivals = np.array([[20.0, 20.0], [0.0, 0.0], *[[20.0, 20.0]] * 22])
    decision, trajectory, _ = decide(problem, certain(arrivals), 60, None)
    assert trajectory.battery_kwh[0, 0] == pytest.approx(paid_for_kw - 50)
    assert (decision.battery_kwh, decision.ceiling_kw) == pytest.approx((charge_kwh, paid_for_kw))
