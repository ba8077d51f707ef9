from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest

from upmrd.control.costs import DemandCost
from upmrd.control.decision import Controller
from upmrd.control.problem import PoolAhead, SlotProblem
from upmrd.control.safe_backlog import SafeBacklog
from upmrd.control.scenarios import certain
from upmrd.control.snapshot import Demand
from upmrd.model.power_cost import Hinge, PowerCost
from upmrd.model.site import NO_BATTERY, Battery, Fleet
from upmrd.model.slots import Slots
from upmrd.optimise.horizon import Arrivals, Horizon, PoolStart

USUAL = np.array([30.0, 20.0])


def problem_of(waiting, paid_for_kw, battery=NO_BATTERY, prices=(0.0,) * 24, arrivals=(USUAL,) * 24):
    """A busy machine takes 1 kW, and the baseline peaks at 100. Work that can wait may wait an hour."""
    demand = DemandCost("demand", np.zeros(24), hinges=(Hinge(paid_for_kw, 10.0),), safe_kw=100)
    fleet = Fleet(machines=1000, requests_per_machine_hour=1, pue=1, idle_kw=0, peak_kw=1)
    start = PoolStart(fleet, 100, np.array([waiting]), 0.0)
    horizon = Horizon(
        pools=(start,),
        battery=battery,
        stored_kwh=0.0,
        slots=Slots(datetime(2024, 6, 1, tzinfo=UTC), 24, 60, "UTC"),
        widths=np.ones(24, dtype=int),
        other_kw=np.zeros(24),
        costs=(PowerCost("energy", None, np.array(prices)), demand),
    )
    work = Arrivals(np.array([0, 1]), np.array([arrivals]))
    history = np.array([USUAL] * 10)
    pool = PoolAhead(
        start, Demand(work.deadlines), 1.0, work, certain(work.work[0]), history, USUAL, 0.0, 1.0
    )
    return SlotProblem(horizon, (pool,), np.ones(1), (demand,), np.inf, np.full(24, np.inf), np.inf)


# What a decision repeats of its snapshot.
SNAPSHOT = SimpleNamespace(
    other=SimpleNamespace(solar_kw=None, usual_kw=None),
    in_force=SimpleNamespace(cap_kw=[np.inf], peak_alert=False),
    settings=SimpleNamespace(fleets=["default"]),
    peak_chances=None,
    carbon_g_per_kwh=None,
)


@pytest.mark.parametrize(("paid_for_kw", "ceiling"), [(90.0, 60.0), (58.0, 58.0), (40.0, 55.0)])
def test_waiting_work_would_fill_a_raised_ceiling_so_it_stays_within_the_peak_paid_for(paid_for_kw, ceiling):
    """A burst would need 60: the 30 that are due, and the 30 that cannot wait."""
    assert SafeBacklog(problem_of(30.0, paid_for_kw), 0).least_ceiling(USUAL, 55.0) == pytest.approx(ceiling)


@pytest.mark.parametrize(("paid_for_kw", "charge_kwh"), [(58.0, 0.0), (64.0, 4.0)])
def test_charging_beside_a_raised_ceiling_sets_no_new_peak(paid_for_kw, charge_kwh):
    """Only 50 must run, and the battery would take the rest. But waiting work fills a ceiling of up to 60."""
    battery, prices = Battery(capacity_kwh=1000, charge_kw=20, discharge_kw=20), [0.1, 0.05, *[0.2] * 22]
    arrivals = [[20.0, 20.0], [0.0, 0.0], *[[20.0, 20.0]] * 22]
    controller = Controller(problem_of(30.0, paid_for_kw, battery, prices, arrivals), 60, None)
    decision = controller.decide(SNAPSHOT).decision
    assert controller.expected.battery_kwh[0] == pytest.approx(paid_for_kw - 50)
    assert (decision.battery_kwh, decision.ceiling_kw) == pytest.approx((charge_kwh, paid_for_kw))
