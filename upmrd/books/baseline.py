"""What the baseline would have drawn and worn: the same site, serving work as it arrives."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from upmrd.books.following import meter_verdicts
from upmrd.model.arrays import Floats
from upmrd.model.queue import within_capacity
from upmrd.model.site import Site
from upmrd.state.site_state import CycleAccount


@dataclass(frozen=True, eq=False)
class Baseline:
    """`verdicts` are the meter's on each derived slot: 1 if decisions were followed, -1 if not, else 0."""

    grid_kwh: Floats
    wear: float
    verdicts: Floats


def baseline_of(
    account: CycleAccount, site_of: Callable[[int], Site], prices: Floats, hours: float
) -> Baseline:
    """The energy that was drawn, plus the model's for the work as it came, less the model's for what ran."""
    figures, span = account.by_slot, slice(account.first_derived, account.next_slot)
    work = figures.prompt_requests[span] + figures.deferrable_requests[span]
    served = within_capacity(work, figures.capacity_requests[span])
    as_it_ran = np.isclose(served, figures.served_requests[span], 1e-7, 1e-6)
    modelled_kwh, wear, before = np.zeros(len(work)), np.zeros(len(work)), account.opening_machines
    ids = figures.settings_id[span]
    for first, stop in pairwise([*np.flatnonzero(np.diff(ids, prepend=-1)), len(ids)]):
        site, part = site_of(int(ids[first])), slice(first, stop)
        needed, before = site.machines_needed(served[part], hours), max(before, site.min_machines)
        kept, price = figures.machines[span][part], prices[span][part]
        usual, most = _machines(site, needed, before, price, hours)
        usual += _paid_to_idle(site, np.maximum(kept - usual, 0), price, hours)
        machines = np.where(as_it_ran[part], np.minimum(kept, most), usual)
        modelled_kwh[part] = site.energy_kwh(machines, served[part], before, hours)
        wear[part], before = site.wear_by_slot(machines, before), machines[-1]
    actual_kwh, moved_kwh = figures.grid_kwh[span], modelled_kwh - figures.modelled_kwh[span]
    unexplained_kwh = actual_kwh - figures.modelled_kwh[span] - figures.usual_other_kwh[span]
    unexplained_kwh[figures.metered[span] == 0] = np.nan
    verdicts = meter_verdicts(moved_kwh, unexplained_kwh, modelled_kwh, hours)
    grid_kwh = np.zeros(len(figures.grid_kwh))
    grid_kwh[span] = np.maximum(actual_kwh + moved_kwh * (verdicts >= 0), 0)
    total_wear = float(np.where(verdicts >= 0, wear, figures.wear[span]).sum())
    if carried := account.carried:
        grid_kwh[: span.start], total_wear = carried.baseline_kwh, total_wear + carried.baseline_wear
    return Baseline(grid_kwh, total_wear, verdicts)


def _machines(
    site: Site, needed: Floats, before: float, prices: Floats, hours: float
) -> tuple[Floats, Floats]:
    """Those that a site keeps on which knows how long each lull lasts, and the most that could ever pay."""
    padded = np.append(min(before, site.machines), needed)
    lull = site.break_even_slots(float(prices.mean()), hours)
    bridged = -_running_max(-_running_max(np.pad(padded, (0, lull)), lull)[::-1], lull)[::-1]
    reach = site.break_even_slots(float(prices.min()), hours)
    # One slot more each way, as machines are ordered on a forecast.
    reach += bool(site.start_cost or site.stop_cost or site.start_kwh or site.stop_kwh)
    most = _running_max(np.pad(padded, (0, reach)), 2 * reach)[reach:]
    return bridged[1 : len(padded)], np.where(prices <= 0, site.machines, most[1:])


def _paid_to_idle(site: Site, spare: Floats, prices: Floats, hours: float) -> Floats:
    """The `spare` machines in each run of negative prices that repays their start. It takes no offer."""
    spare = spare * (prices < 0)
    is_first = np.diff(spare > 0, prepend=not spare[0])
    firsts = np.flatnonzero(is_first)
    earned = np.add.reduceat(-prices * spare * site.pue * site.idle_kw * hours, firsts)
    pays = earned > np.maximum.reduceat(spare, firsts) * (site.start_cost + site.stop_cost)
    return np.asarray(spare * pays[is_first.cumsum() - 1])


def _running_max(values: Floats, back: int) -> Floats:
    """The highest of each value and the `back` before it."""
    highest, covered = values.copy(), 0
    while covered < back:
        step = min(covered + 1, back - covered)
        highest[step:] = np.maximum(highest[step:], highest[:-step])
        covered += step
    return highest
