"""What the baseline would have drawn and worn: the same site, serving work as it arrives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from upmrd.books.following import meter_verdicts
from upmrd.model.arrays import Floats
from upmrd.model.queue import within_capacity
from upmrd.model.site import Fleet
from upmrd.state.settings import BookedSettings
from upmrd.state.site_state import PoolAccount, SiteState


@dataclass(frozen=True, eq=False)
class Baseline:
    """`verdicts` are the meter's on each derived slot: 1 if decisions were followed, -1 if not, else 0."""

    grid_kwh: Floats
    wear: float
    verdicts: Floats


def baseline_of(
    state: SiteState, settings_of: Callable[[int], BookedSettings], prices: Floats, hours: float
) -> Baseline:
    """The energy that was drawn, plus the model's for the work as it came, less the model's for what ran.

    So it has the same solar and other load, and neither can count as a saving.
    """
    account = state.account
    assert account
    figures, span = account.by_slot, slice(account.first_derived, account.next_slot)
    ids = figures.settings_id[span]
    runs = [
        (slice(first, stop), settings_of(int(ids[first])))
        for first, stop in pairwise([*np.flatnonzero(np.diff(ids, prepend=-1)), len(ids)])
    ]
    modelled_kwh, wear = np.zeros((2, len(ids)))
    for name, pool in state.pools.items():
        if own := pool.account:
            fleets = [(part, settings.pools[name].fleet) for part, settings in runs if name in settings.pools]
            for part, kwh, worn in _unheld(own, span, fleets, prices[span], hours):
                modelled_kwh[part] += kwh
                wear[part] += worn
    if len(state.pools) > 1:  # Each fits the connection alone. What does not fit together has to wait.
        modelled_kwh = within_capacity(modelled_kwh, figures.room_kwh[span].clip(0, modelled_kwh.sum()))
    actual_kwh, moved_kwh = figures.grid_kwh[span], modelled_kwh - figures.modelled_kwh[span]
    unexplained_kwh = actual_kwh - figures.modelled_kwh[span] - figures.usual_other_kwh[span]
    unexplained_kwh[figures.metered[span] == 0] = np.nan
    verdicts = meter_verdicts(moved_kwh, unexplained_kwh, modelled_kwh, hours)
    grid_kwh = np.zeros(len(figures.grid_kwh))
    grid_kwh[span] = actual_kwh + moved_kwh * (verdicts >= 0)
    total_wear = float(np.where(verdicts >= 0, wear, figures.wear[span]).sum())
    if carried := account.carried:
        grid_kwh[: span.start], total_wear = carried.baseline_kwh, total_wear + carried.baseline_wear
    return Baseline(grid_kwh, total_wear, verdicts)


def _unheld(
    account: PoolAccount, span: slice, fleets: list[tuple[slice, Fleet]], prices: Floats, hours: float
) -> Iterator[tuple[slice, Floats, Floats]]:
    """One pool's energy and wear, in each part of the `span` that had one of its `fleets`."""
    figures, before = account.by_slot, account.opening_machines
    work = figures.prompt_requests[span] + figures.deferrable_requests[span]
    served = within_capacity(work, figures.capacity_requests[span])
    as_it_ran = np.isclose(served, figures.served_requests[span], 1e-7, 1e-6)
    for part, fleet in fleets:
        needed, before = fleet.machines_needed(served[part], hours), max(before, fleet.min_machines)
        kept, price = figures.machines[span][part], prices[part]
        usual, most = _machines(fleet, needed, before, price, hours)
        usual += _paid_to_idle(fleet, np.maximum(kept - usual, 0), price, hours)
        machines = np.where(as_it_ran[part], np.minimum(kept, most), usual)
        kwh = fleet.energy_kwh(machines, served[part], before, hours)
        yield part, kwh, fleet.wear_by_slot(machines, before)
        before = machines[-1]


def _machines(
    fleet: Fleet, needed: Floats, before: float, prices: Floats, hours: float
) -> tuple[Floats, Floats]:
    """Those that a site keeps on which knows how long each lull lasts, and the most that could ever pay."""
    padded = np.append(min(before, fleet.machines), needed)
    lull = fleet.break_even_slots(float(prices.mean()), hours)
    bridged = -_running_max(-_running_max(np.pad(padded, (0, lull)), lull)[::-1], lull)[::-1]
    reach = fleet.break_even_slots(float(prices.min()), hours)
    # One slot more each way, as machines are ordered on a forecast.
    reach += bool(fleet.start_cost or fleet.stop_cost or fleet.start_kwh or fleet.stop_kwh)
    most = _running_max(np.pad(padded, (0, reach)), 2 * reach)[reach:]
    return bridged[1 : len(padded)], np.where(prices <= 0, fleet.machines, most[1:])


def _paid_to_idle(fleet: Fleet, spare: Floats, prices: Floats, hours: float) -> Floats:
    """The `spare` machines in each run of negative prices that repays their start. It takes no offer."""
    spare = spare * (prices < 0)
    is_first = np.diff(spare > 0, prepend=not spare[0])
    firsts = np.flatnonzero(is_first)
    earned = np.add.reduceat(-prices * spare * fleet.pue * fleet.idle_kw * hours, firsts)
    pays = earned > np.maximum.reduceat(spare, firsts) * (fleet.start_cost + fleet.stop_cost)
    return np.asarray(spare * pays[is_first.cumsum() - 1])


def _running_max(values: Floats, back: int) -> Floats:
    """The highest of each value and the `back` before it."""
    highest, covered = values.copy(), 0
    while covered < back:
        step = min(covered + 1, back - covered)
        highest[step:] = np.maximum(highest[step:], highest[:-step])
        covered += step
    return highest
