"""One slot's decision, and the dispatcher's guide that goes with it."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from itertools import compress

import numpy as np

from upmrd.control.decision import decide
from upmrd.control.horizon import price_horizon
from upmrd.engine.observe import SlotInputs, gather
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.optimise.lookahead import Trajectory
from upmrd.optimise.warm_start import WarmStart
from upmrd.records.decision import Decision
from upmrd.records.jobs import HoldGuide
from upmrd.sources.feeds import Feeds
from upmrd.sources.history import LoadHistory
from upmrd.state.agreements import Agreements
from upmrd.state.site_state import SiteState
from upmrd.work.jobs.outlook import JobOutlook
from upmrd.work.requests.blind_spots import BlindSpots, find_blind_spots


@dataclass(frozen=True)
class Decided:
    """Only a site whose jobs are held has a `guide`."""

    decision: Decision
    guide: HoldGuide | None
    inputs: SlotInputs
    trajectory: Trajectory
    warm_start: WarmStart
    blind_spots: BlindSpots


def decide_slot(
    feeds: Feeds,
    agreements: Agreements,
    state: SiteState,
    recent: LoadHistory,
    tariff_of: Callable[[Slots], Tariff],
    now: datetime,
    start: WarmStart | None,
    last_end: datetime | None,
) -> Decided:
    """For the slot that holds `now`. `state` must be up to date. A backtest stops at `last_end`."""
    blind = find_blind_spots(feeds, agreements.store, recent, now)
    inputs = gather(feeds, agreements, state, recent, tariff_of, now, blind.unheld)
    problem, chances, jobs = inputs.problem, inputs.prices.peak_chance, inputs.jobs
    decision, trajectory, start = decide(
        problem, inputs.scenarios, feeds.settings.solver.timeout_seconds, start
    )
    further: dict[str, object] = {
        "usual_other_load_kw": inputs.other.usual_kw,
        "peak_chance": None if chances is None else float(chances[0]),
        "peak_alert": agreements.has_peak_alert(problem.slot),
    }
    if blind.unheld.any():
        could_wait = agreements.terms(problem.slot).deadline_hours > 0
        further["unheld_tenants"] = list(compress(feeds.roster.names, blind.unheld & could_wait))
    if jobs and not problem.site.break_even_slots(decision.price_per_kwh or 0.0, problem.slot.hours):
        further["machines"] = problem.site.min_machines  # A job may end at any moment.
    guide = _guide(inputs, jobs, state, last_end) if jobs else None
    return Decided(decision.model_copy(update=further), guide, inputs, trajectory, start, blind)


def _guide(inputs: SlotInputs, jobs: JobOutlook, state: SiteState, last_end: datetime | None) -> HoldGuide:
    each_slot, other = np.ones(jobs.horizon.count, dtype=np.int64), inputs.other
    prices = price_horizon(inputs.tariffs, jobs.horizon, each_slot, state, inputs.past, is_certain=False)
    work_kw = inputs.problem.extra_work_kwh / jobs.horizon.hours
    return jobs.guide(prices, other.ahead_kw + other.surprise_kw, work_kw, last_end)
