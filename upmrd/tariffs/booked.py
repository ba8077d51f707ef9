"""A cycle's tariff as it is billed: rates from when they were configured, and market prices as now known."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import get_args

import numpy as np

from upmrd.model.arrays import Floats, Mask
from upmrd.model.bill import Bill, compute_bill
from upmrd.model.coincident import PeakShares, PeakWindow
from upmrd.model.demand_response import DemandResponse, EventBaseline
from upmrd.model.errors import UpmrdError
from upmrd.model.slots import Slots
from upmrd.model.tariff import (
    Charge,
    EnergyCharge,
    ExportCredit,
    PeakHistory,
    Ratchet,
    Tariff,
    Tier,
    YearlyPeak,
)
from upmrd.model.times import unix
from upmrd.plugin_host.sources import Sources
from upmrd.records.cards import Cycle
from upmrd.store.packing import pack, unpack
from upmrd.store.store import Store
from upmrd.tariffs.feed import LATE_PRICE, TariffFeed
from upmrd.tariffs.peak_history import PeakSoFar, with_peak_so_far


@dataclass(frozen=True, eq=False)
class Period:
    """The charges other than energy prices, from a slot on. `market` names the sources of market prices."""

    first_slot: int
    charges: tuple[Charge, ...]
    market: str


@dataclass(frozen=True, eq=False)
class BookedTariff:
    periods: tuple[Period, ...]
    rate_per_kwh: Floats
    market_per_kwh: Floats
    is_forecast: Mask
    coincident: tuple[PeakShares, ...] = ()
    """They are no part of `bill`. See `tariffs/coincident/restating.py`."""
    export_per_kwh: Floats | float = 0.0

    @classmethod
    def of(cls, tariff: Tariff, sources: Sources) -> "BookedTariff":
        energy = [one for one in tariff.charges if isinstance(one, EnergyCharge)]
        market = [one for one in energy if one.published_at is not None]
        labels = [
            label
            for label in sources.labels("tariff")
            if any(one.name.startswith(f"{label}: ") for one in market)
        ]
        others = tuple(one for one in tariff.charges if not isinstance(one, EnergyCharge | ExportCredit))
        nothing = np.zeros(tariff.slots.count)
        return cls(
            (Period(0, others, " ".join(map(sources.fingerprint, labels))),),
            nothing + sum(one.per_kwh for one in energy if one.published_at is None),
            nothing + sum(one.per_kwh for one in market),
            tariff.forecast_slots,
            tariff.coincident,
            tariff.export_per_kwh,
        )

    @property
    def price_per_kwh(self) -> Floats:
        return self.rate_per_kwh + self.market_per_kwh

    def contracts_at(self, slot: int) -> list[DemandResponse]:
        """Each on its terms in that slot. One that was added later in the cycle has its first."""
        found: dict[str, DemandResponse] = {}
        in_force = sum(one.first_slot <= slot for one in self.periods) - 1
        for charge in (one for period in self.periods[in_force:] for one in period.charges):
            if isinstance(charge, DemandResponse):
                found.setdefault(charge.name, charge)
        return list(found.values())

    def committed_payment(self, cycle: Slots) -> float:
        tariffs = (Tariff(cycle, one.charges) for one in self.periods)
        return float(self._shares(cycle) @ [one.committed_payment for one in tariffs])

    def _shares(self, cycle: Slots) -> Floats:
        return np.asarray(np.diff([one.first_slot for one in self.periods], append=cycle.count) / cycle.count)

    def updated(self, fresh: "BookedTariff", first_coming: int, first_revisable: int) -> "BookedTariff":
        """`fresh` holds from `first_coming` on. Before that it only brings late or revised market prices."""
        (latest,), slot = fresh.periods, np.arange(len(self.is_forecast))
        periods, coming = self.periods, slot >= first_coming
        if coming.any() and pack(replace(periods[-1], first_slot=0)) != pack(latest):
            begun = [one for one in periods if one.first_slot < first_coming]
            periods = (*begun, replace(latest, first_slot=first_coming))
        period_of = np.searchsorted([one.first_slot for one in periods], slot, "right") - 1
        same_source = np.array([one.market == latest.market for one in periods])[period_of]
        known = ~fresh.is_forecast & bool(latest.market) & (slot >= first_revisable)
        taken = coming | (known & (self.is_forecast | same_source))
        return BookedTariff(
            periods,
            np.where(coming, fresh.rate_per_kwh, self.rate_per_kwh),
            np.where(taken, fresh.market_per_kwh, self.market_per_kwh),
            np.where(taken, fresh.is_forecast, self.is_forecast),
            self.coincident,
            np.where(coming, fresh.export_per_kwh, self.export_per_kwh),
        )

    def bill(self, cycle: Slots, grid_kwh: Floats, earlier: PeakHistory, so_far: list[PeakSoFar]) -> Bill:
        """Where charges changed in mid-cycle, each set bills its share of the cycle's slots."""
        by_slot = EnergyCharge("energy", self.price_per_kwh), ExportCredit("export", self.export_per_kwh)
        bills = []
        for period in self.periods:
            tariff = with_peak_so_far(Tariff(cycle, (*by_slot, *period.charges), earlier), so_far)
            bills.append(compute_bill(tariff, grid_kwh))
        lines = (
            replace(line, amount=share * line.amount)
            for share, bill in zip(self._shares(cycle).tolist(), bills, strict=True)
            for line in bill.lines
        )
        peaks_kw = {name: kw for bill in bills for name, kw in bill.peaks_kw.items()}
        return Bill(tuple(lines), peaks_kw, bills[0].export_credit)


class TariffLog:
    def __init__(self, feed: TariffFeed, store: Store) -> None:
        self.feed, self._store = feed, store

    def stored(self, cycle: Slots) -> BookedTariff | None:
        stored = self._store.cycles.tariff_at(unix(cycle.start))
        parts = Period, Tier, Ratchet, YearlyPeak, PeakShares, PeakWindow, EventBaseline, *get_args(Charge)
        return unpack(stored, (BookedTariff, *parts)) if stored else None

    def save(self, cycle: Slots, tariff: BookedTariff) -> None:
        self._store.cycles.save_tariff(Cycle.of(cycle), pack(tariff))

    def keep(self, cycle: Slots, now: datetime, revisable_from: float) -> None:
        """Store what the sources now say. If that changes a booked slot's price, the books follow."""
        feed, store = self.feed, self._store
        if feed.is_final and store.cycles.tariff_at(unix(cycle.start)):
            return
        old, asked_at = self.stored(cycle), cycle.end + LATE_PRICE if feed.is_final else now
        try:
            peaks = old.coincident if old else feed.coincident(cycle, now).billed()
            new = BookedTariff.of(feed.tariff(cycle, asked_at, strict=False, coincident=peaks), feed.sources)
        except UpmrdError as error:
            if old is None:
                raise
            feed.sources.warn(f"{error}; the books keep the tariff that they have")
            return
        if old:
            new = old.updated(new, _first_from(cycle, now.timestamp()), _first_from(cycle, revisable_from))
            if pack(new) == pack(old):
                return
        with store.transaction():
            self.save(cycle, new)
            booked_until = min(store.journal.booked_until() or 0, unix(cycle.end))
            if old:
                changed = (new.price_per_kwh != old.price_per_kwh) | (new.is_forecast != old.is_forecast)
                if changed[: _first_from(cycle, booked_until)].any():
                    # The state does not depend on prices, so deriving the cycle's last slot is enough.
                    store.checkpoints.drop_after(booked_until - 1)


def _first_from(cycle: Slots, instant: float) -> int:
    """The first slot to start at or after an instant."""
    return max(-int((unix(cycle.start) - instant) // (cycle.minutes * 60)), 0)
