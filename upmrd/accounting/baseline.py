"""What doing nothing would have drawn and worn. The saving is measured against it."""

from dataclasses import replace

import numpy as np

from upmrd.accounting.site_state import CycleAccount, SiteState
from upmrd.inputs.feeds import Feeds
from upmrd.inputs.load import CycleLoad
from upmrd.model.arrays import Floats
from upmrd.model.errors import InfeasibleError
from upmrd.model.offer import NO_OFFER
from upmrd.model.problem import Roster
from upmrd.model.site import NO_BATTERY, Opening, Site
from upmrd.model.tariff import Tariff
from upmrd.model.tenant import Tenant
from upmrd.planning.planner import plan_cycle


def follow_load(state: SiteState, account: CycleAccount, site: Site, arrived: float, hours: float) -> float:
    """The energy of a site that serves work as it comes, on a fleet as large as that takes."""
    machines = np.ceil(site.busy_machines(np.array([arrived]), hours) - 1e-6)
    account.baseline_wear += site.wear(machines, state.baseline_machines)
    energy_kwh = site.energy_kwh(machines, np.array([arrived]), state.baseline_machines, hours)
    state.baseline_machines = float(machines[0])
    return float(energy_kwh[0])


def with_hindsight(feeds: Feeds, account: CycleAccount, tariff: Tariff) -> tuple[Floats, float] | None:
    """Energy and wear with machines switched at least cost, so that upmrd takes no credit for that."""
    if account.first_slot or account.by_slot["other_load_kwh"].any():
        return None
    load = CycleLoad(account.by_slot["arrived_requests"][:, None], "given")
    problem = feeds.problem(tariff, load, Opening(account.opening_machines))
    problem = replace(problem, roster=Roster.of([Tenant(name="all")]), battery=NO_BATTERY)
    try:
        chosen = plan_cycle(problem, feeds.budget(), NO_OFFER, advise=False).chosen
    except InfeasibleError:
        return None
    return chosen.schedule.grid_kwh, chosen.totals.wear
