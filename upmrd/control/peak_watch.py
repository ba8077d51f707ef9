"""Each demand window's highest forecast power in the next hours, beside the peak that was expected."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.bill import compute_bill, window_of
from upmrd.model.site import Fleet
from upmrd.model.slots import Slots
from upmrd.model.tariff import Tariff
from upmrd.model.times import instant_of, seconds_of, unix
from upmrd.records.peaks import OUTLOOK_HOURS, PeakOutlook
from upmrd.records.schedule import ScheduleRow, other_load_shift_kw
from upmrd.state.site_state import SiteState
from upmrd.store.store import Store

_SURGE_SLOTS = 3


class PeakWatch:
    def __init__(self, store: Store, fleets: Mapping[str, Fleet]) -> None:
        self._store, self._fleets = store, fleets
        self._planned: tuple[Slots, dict[int, ScheduleRow], Floats] | None = None

    def ahead(self, state: SiteState, tariff: Tariff, outlook: Sequence[ScheduleRow]) -> list[PeakOutlook]:
        """`outlook` starts where `state` stands. Until the cycle has a plan, no peak is unexpected."""
        cycle, account = tariff.slots, state.account_of(tariff.slots)
        if not tariff.demand_charges or (plan := self._plan(cycle)) is None:
            return []
        first = cycle.index(instant_of(state.booked_until))
        rows = outlook[: min(round(OUTLOOK_HOURS / cycle.hours), cycle.count - first)]
        power_kw = np.array([row.power_kw for row in rows], dtype=float) + self._surge_kw(state, cycle)
        shift_kw = other_load_shift_kw({seconds_of(row.start): row for row in outlook}, plan[0])
        expected_kwh = plan[1] + shift_kw * cycle.hours
        allowed_kwh = np.maximum(expected_kwh, account.by_slot.grid_kwh if account else 0.0)
        allowed_kw, found = compute_bill(tariff, allowed_kwh).peaks_kw, []
        for charge in tariff.demand_charges:
            if (inside := window_of(charge, cycle)[first : first + len(rows)]).any():
                highest = int(np.where(inside, power_kw, -np.inf).argmax())
                peak = PeakOutlook(
                    charge=charge.name,
                    all_hours=bool(window_of(charge, cycle).all()),
                    at=rows[highest].start,
                    power_kw=power_kw[highest],
                    allowed_kw=max(allowed_kw[charge.name], tariff.floor_kw(charge)),
                )
                found.append(peak)
        return found

    def _surge_kw(self, state: SiteState, cycle: Slots) -> float:
        """Load that has stayed above its band may well go on, whatever past weeks tell the forecast."""
        since = state.booked_until - _SURGE_SLOTS * cycle.minutes * 60
        rows = self._store.slots.rows("actual", since, state.booked_until).values()
        surge_kw = 0.0
        for name, fleet in self._fleets.items():
            own = [row.by_pool[name] for row in rows if name in row.by_pool]
            above = [(row.arrived_requests or 0.0) - (row.arrived_high_requests or math.inf) for row in own]
            least = max(min(above), 0.0) if len(above) > 1 else 0.0
            usual = max((row.arrived_high_requests or 0.0 for row in own), default=0.0)
            surge_kw += float(np.ptp(fleet.unheld_kw(np.array([usual, usual + least]), cycle.hours)))
        return surge_kw

    def _plan(self, cycle: Slots) -> tuple[dict[int, ScheduleRow], Floats] | None:
        """Its rows, and their energy."""
        if not self._planned or self._planned[0] != cycle:
            rows = self._store.slots.rows("plan", unix(cycle.start), unix(cycle.end))
            if len(rows) != cycle.count:
                return None
            self._planned = cycle, rows, np.array([row.grid_kwh for row in rows.values()], dtype=float)
        return self._planned[1:]
