from datetime import UTC, datetime

import numpy as np
import pytest

from upmrd.control.clearing import Clearing
from upmrd.control.peaks import DemandWindow
from upmrd.control.problem import ControlProblem
from upmrd.model.site import NO_BATTERY, Site
from upmrd.model.slots import Slots
from upmrd.planning.costs import Hinge

USUAL = np.array([30.0, 20.0])


def clearing(waiting, paid_for_kw):
    """A busy machine takes 1 kW, and doing nothing peaks at 100. Work that can wait may wait an hour."""
    return Clearing(
        ControlProblem(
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
    )


@pytest.mark.parametrize(("paid_for_kw", "ceiling"), [(90.0, 60.0), (58.0, 58.0), (40.0, 55.0)])
def test_waiting_work_would_fill_a_raised_ceiling_so_it_stays_within_the_peak_paid_for(paid_for_kw, ceiling):
    """A burst would need 60: the 30 that are due, and the 30 that cannot wait."""
    assert clearing(30.0, paid_for_kw).least_ceiling(USUAL, 55.0) == pytest.approx(ceiling)
