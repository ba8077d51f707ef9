"""A cycle's tariff as it is known at a moment, with unpublished prices forecast."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from upmrd.forecast.prices import HISTORY_DAYS, fill_prices
from upmrd.forecast.weeks import HISTORY_WEEKS, by_week, past_period_of
from upmrd.model.arrays import Floats, Mask
from upmrd.model.bill import window_of
from upmrd.model.coincident import CoincidentCharge, PeakShares
from upmrd.model.cycle import Calendar
from upmrd.model.errors import InputError, SourceError, UpmrdError
from upmrd.model.slots import Slots
from upmrd.model.tariff import (
    Carbon,
    Charge,
    DemandCharge,
    EnergyCharge,
    ExportCredit,
    PeakHistory,
    Tariff,
    TieredEnergyCharge,
)
from upmrd.plugin_host.sources import Sources
from upmrd.store.entries import CalledEvent
from upmrd.store.store import Store
from upmrd.tariffs.coincident.likely import CoincidentPeaks, as_they_may_fall
from upmrd.tariffs.demand_response.pricing import priced_events
from upmrd.tariffs.signals import listed_events

# A price that is missing this long after its slot is a hole in the data rather than late news.
LATE_PRICE = timedelta(days=2)
# Enough for the price history of daily cycles.
_CYCLES_KEPT = 64


class TariffFeed:
    """If `is_final` or `hides_future`, the sources hold the future, so a price is hidden until it is out.

    Final sources are asked once, and bill a cycle on all that they hold. The `store` has alerts and events.
    """

    def __init__(
        self,
        calendar: Calendar,
        sources: Sources,
        store: Store | None = None,
        *,
        is_final: bool = False,
        hides_future: bool = False,
        slots_are_chosen: bool = True,
        carbon: Callable[[Slots, datetime], Carbon | None] = lambda cycle, now: None,
    ) -> None:
        self._carbon = carbon
        self._calendar, self.sources, self._store = calendar, sources, store
        self.is_final, self._hides_future = is_final, is_final or hides_future
        self._slots_are_chosen = slots_are_chosen
        """Not so for a meter file, whose readings no setting can make finer."""
        self.entered: Sequence[CalledEvent] = ()
        """A daemon's paid events, for a command that has no store."""
        self._fetched: dict[tuple[str, Slots], list[Charge]] = {}
        self._to_ask_again: set[tuple[str, Slots]] = set()

    def refresh(self) -> None:
        """Ask the sources again. One that fails then is marked as down, and its last answer stands."""
        self._to_ask_again = set() if self.is_final else set(self._fetched)

    def tariff(
        self,
        cycle: Slots,
        now: datetime,
        earlier_peaks_kw: PeakHistory | None = None,
        *,
        strict: bool = True,
        coincident: tuple[PeakShares, ...] | None = None,
    ) -> Tariff:
        """Unless `strict`, holes in past prices are forecast too, and the source is marked as down.

        Coincident charges go by their chances as of `now`, unless they are given.
        """
        charges, is_forecast = [], np.zeros(cycle.count, dtype=bool)
        for part, charge in self._every_charge(cycle, now):
            if isinstance(charge, EnergyCharge) and charge.published_at is not None:
                prices = self._known_prices(charge, now)
                is_forecast |= np.isnan(prices)
                self._check_coverage(part, charge, cycle, now, strict)
                charge = replace(charge, per_kwh=self._filled(part, charge.name, prices, cycle, now))
            elif isinstance(charge, DemandCharge):
                self._check_interval(charge, cycle)
            if not isinstance(charge, CoincidentCharge):
                charges.append(charge)
        (peaks := self.coincident(cycle, now)).check(now - LATE_PRICE, strict=strict)
        coincident = peaks.likely() if coincident is None else coincident
        carbon = self._carbon(cycle, now)
        tariff = Tariff(cycle, tuple(charges), earlier_peaks_kw or {}, {}, is_forecast, coincident, carbon)
        _check_exports(tariff)
        return self.with_events(tariff, now)

    def with_events(self, tariff: Tariff, now: datetime, place: float = 0.5, *, past: bool = False) -> Tariff:
        """As known at `now`. Those that are over count only in hindsight, which wants the `past`."""
        if not (contracts := tariff.contracts):
            return tariff
        events = priced_events(contracts, self.called_events(now), tariff.slots, now.timestamp(), place)
        return replace(tariff, events=tuple(one for one in events if past or one.stop > now.timestamp()))

    def called_events(self, now: datetime) -> Sequence[CalledEvent]:
        if self._store:
            return self._store.paid_events.ending_after(0)
        return [*self.entered, *listed_events(self.sources, now)]

    def coincident(self, cycle: Slots, now: datetime) -> CoincidentPeaks:
        charges = [
            (part, one) for part, one in self._every_charge(cycle, now) if isinstance(one, CoincidentCharge)
        ]
        return CoincidentPeaks(charges, cycle, now, self.sources, self._store, hindsight=self.is_final)

    def warn_of_unknown_peaks(self, tariff: Tariff) -> None:
        for charge in filter(tariff.lacks_earlier_peak, tariff.demand_charges):
            self.sources.warn(
                f"{charge.name}: the year's peak so far is not known from January on, so this charge and "
                "what a lower peak saves may be wrong; set earlier_peaks_kw from your invoices"
            )

    def periods(self, tariff: Tariff, now: datetime, count: int, events_at: datetime) -> list[Tariff]:
        """The tariff with past weeks' prices for those that are forecast, and days for peaks and events."""
        cycle, repeated = tariff.slots, {}
        for part, charge in self._every_charge(cycle, now):
            if isinstance(charge, EnergyCharge) and np.isnan(known := self._known_prices(charge, now)).any():
                slots, prices = self._with_history(part, charge.name, known, cycle, now, 7 * HISTORY_WEEKS)
                # They end where the load's weeks do, so that the two meet as they did.
                stop = min(slots.index(now), int(np.flatnonzero(~np.isnan(prices))[-1]) + 1)
                if stop > 0:
                    weeks = by_week(prices[:stop, None], slots.span(0, stop))[..., 0]
                    repeated[charge.name] = known, weeks, cycle.clock - slots.clock[stop - 1] - 1

        def in_period(charge: Charge, number: int) -> Charge:
            if not isinstance(charge, EnergyCharge) or charge.name not in repeated:
                return charge
            known, weeks, offsets = repeated[charge.name]
            past = past_period_of(weeks, offsets, number)
            return replace(charge, per_kwh=np.where(np.isnan(known) & ~np.isnan(past), past, charge.per_kwh))

        return [
            replace(
                self.with_events(tariff, events_at, (number + 0.5) / count),
                charges=tuple(in_period(charge, number) for charge in tariff.charges),
                coincident=tuple(
                    as_they_may_fall(one, cycle, (number + 0.5) / count) for one in tariff.coincident
                ),
            )
            for number in range(count)
        ]

    def require_prices(self, cycle: Slots) -> None:
        """A backtest is billed on real prices and peaks, so none may be missing."""
        for part, charge in self._every_charge(cycle, cycle.end):
            if isinstance(charge, EnergyCharge):
                self._check_coverage(
                    part, replace(charge, forecast_missing=False), cycle, cycle.end + LATE_PRICE, True
                )
        self.coincident(cycle, cycle.end).require_load()

    def _every_charge(self, cycle: Slots, now: datetime) -> list[tuple[str, Charge]]:
        """Each with the label of its source."""
        return [
            (part, one) for part in self.sources.labels("tariff") for one in self._charges(part, cycle, now)
        ]

    def _charges(self, part: str, cycle: Slots, now: datetime) -> list[Charge]:
        key = (part, cycle)
        if key not in self._fetched or key in self._to_ask_again:
            self._to_ask_again.discard(key)
            # It is asked from a time when the whole cycle was out.
            asked_at = max(now, cycle.end + LATE_PRICE) if self._hides_future else now
            try:
                self._fetched[key] = self.sources.charges(cycle, asked_at, part)
            except UpmrdError as error:
                if key not in self._fetched:
                    raise
                self.sources.warn(f"{error}; its last answer is used meanwhile")
            if len(self._fetched) > _CYCLES_KEPT * len(self.sources.labels("tariff")):
                del self._fetched[next(iter(self._fetched))]
        return self._fetched[key]

    def _known_prices(self, charge: EnergyCharge, now: datetime) -> Floats:
        prices = np.asarray(charge.per_kwh, dtype=float)
        if self._hides_future and charge.published_at is not None:
            return np.where(charge.published_at <= pd.Timestamp(now), prices, np.nan)
        return prices

    def _check_coverage(
        self, part: str, charge: EnergyCharge, cycle: Slots, now: datetime, strict: bool
    ) -> None:
        missing: Mask = np.isnan(charge.per_kwh)
        holes = missing & (np.arange(cycle.count) < cycle.index(now - LATE_PRICE))
        if charge.forecast_missing:
            holes &= np.logical_or.accumulate(~missing[::-1])[::-1]
        if not holes.any():
            return
        problem = (
            f"tariff {part}: its prices do not cover the cycle; there are none for {cycle.describe(holes)}"
        )
        source_failed = not self.sources.health[part].up
        self.sources.mark_down(part, problem)
        if strict and source_failed:
            raise SourceError(f"{problem}, and the source cannot be reached; try again later")
        if strict:
            raise InputError(f"{problem}. Add them, or choose another cycle with --at")

    def _filled(self, part: str, name: str, prices: Floats, cycle: Slots, now: datetime) -> Floats:
        if not np.isnan(prices).any():
            return prices
        slots, span = self._with_history(part, name, prices, cycle, now, HISTORY_DAYS)
        if np.isnan(span).all():
            problem = (
                f"tariff {part}: its prices do not cover the cycle from {cycle.label(0)}, and it has none in "
                f"the {2 * HISTORY_DAYS} days before to forecast from. Add recent prices"
            )
            self.sources.mark_down(part, problem)
            raise InputError(problem)
        return fill_prices(span, slots)[-cycle.count :]

    def _with_history(
        self, part: str, name: str, prices: Floats, cycle: Slots, now: datetime, days: int
    ) -> tuple[Slots, Floats]:
        """A cycle's prices, after as many earlier cycles' as it takes to know that many days."""
        span, earlier = prices, cycle
        oldest = min(now, cycle.start) - timedelta(days=2 * HISTORY_DAYS)
        while (~np.isnan(span)).sum() < days * 1440 // cycle.minutes and earlier.start > oldest:
            earlier = self._calendar.before(earlier)
            found = [charge for charge in self._charges(part, earlier, now) if charge.name == name]
            known = (
                self._known_prices(found[0], now) if found and isinstance(found[0], EnergyCharge) else np.nan
            )
            span = np.concatenate([np.broadcast_to(known, earlier.count), span])
        return cycle.span(cycle.count - len(span), cycle.count), span

    def _check_interval(self, charge: DemandCharge, cycle: Slots) -> None:
        interval = charge.interval_minutes
        if interval is not None and interval < cycle.minutes and self._slots_are_chosen:
            self.sources.warn(
                f"{charge.name}: demand is metered over {interval} minutes but slots last {cycle.minutes}, "
                "so the real peak will be higher than shown; lower cycle.slot_minutes"
            )
        elif interval is not None and interval > cycle.minutes and interval % cycle.minutes:
            self.sources.warn(
                f"{charge.name}: the {interval}-minute demand interval is not a whole number of slots; "
                f"{interval - interval % cycle.minutes} minutes is used"
            )


def _check_exports(tariff: Tariff) -> None:
    """A market's price may fall below any figure, so plans allow for that instead."""
    credit = next((one for one in tariff.charges if isinstance(one, ExportCredit)), None)
    if not credit or any(
        isinstance(one, EnergyCharge) and one.published_at is not None for one in tariff.charges
    ):
        return
    earned, price = tariff.export_per_kwh, tariff.price_per_kwh
    for charge in tariff.charges:
        if isinstance(charge, TieredEnergyCharge):
            price = price + window_of(charge, tariff.slots) * min(tier.price for tier in charge.tiers)
    if (pays := earned > np.maximum(price, 0) + 1e-12).any():
        slot = int(pays.argmax())
        raise InputError(
            f"tariff {credit.name}: export_per_kwh is {earned[slot]:g} at {tariff.slots.label(slot)}, when "
            f"energy costs {price[slot]:g}, so buying and selling at once would pay; lower it to that"
        )
