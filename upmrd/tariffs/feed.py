"""A cycle's tariff as it is known at a moment, with unpublished prices forecast."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from upmrd.forecast.prices import HISTORY_DAYS, fill_prices
from upmrd.forecast.weeks import HISTORY_WEEKS, by_week, stretch_of
from upmrd.model.arrays import Floats, Mask
from upmrd.model.coincident import CoincidentCharge, PeakShares, PeakWindow
from upmrd.model.cycle import Calendar
from upmrd.model.errors import InputError, SourceError, UpmrdError
from upmrd.model.slots import Slots
from upmrd.model.tariff import Charge, DemandCharge, EnergyCharge, PeakHistory, Tariff
from upmrd.model.times import END_OF_TIME, unix
from upmrd.plugin_host.sources import Sources
from upmrd.tariffs.coincident.likely import as_they_may_fall, likely_peaks
from upmrd.tariffs.coincident.true_peaks import billed_peaks, missing_load

# A price that is missing this long after its slot is a hole in the data rather than late news.
LATE_PRICE = timedelta(days=2)
# Enough for the price history of daily cycles.
_CYCLES_KEPT = 64
_LONGEST_SEASON = timedelta(days=366)


class TariffFeed:
    """With `replay`, the sources already hold the future, and each price is hidden until it came out."""

    def __init__(
        self, calendar: Calendar, sources: Sources, *, replay: bool = False, slots_are_chosen: bool = True
    ) -> None:
        self._slots_are_chosen = slots_are_chosen
        """Not so for a meter file, whose readings no setting can make finer."""
        self._calendar = calendar
        self._sources = sources
        self._replay = replay
        self._fetched: dict[tuple[str, Slots], list[Charge]] = {}
        self._to_ask_again: set[tuple[str, Slots]] = set()
        self.alerts_after: Callable[[float], Sequence[PeakWindow]] = lambda instant: ()
        """The peak alerts that end after then."""

    def refresh(self) -> None:
        """Ask the sources again. One that fails then is marked as down, and its last answer stands."""
        self._to_ask_again = set(self._fetched)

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
        charges = []
        is_forecast = np.zeros(cycle.count, dtype=bool)
        for part in self._sources.labels("tariff"):
            for charge in self._charges(part, cycle, now):
                if isinstance(charge, EnergyCharge) and charge.published_at is not None:
                    prices = self._known_prices(charge, now)
                    is_forecast |= np.isnan(prices)
                    self._check_coverage(part, charge, cycle, now, strict)
                    charge = replace(charge, per_kwh=self._filled(part, charge.name, prices, cycle, now))
                elif isinstance(charge, DemandCharge):
                    self._check_interval(charge, cycle)
                elif isinstance(charge, CoincidentCharge):
                    self._check_grid(part, charge, cycle, now, strict)
                    continue
                charges.append(charge)
        if coincident is None:
            coincident = self.likely_peaks(cycle, now)
        return Tariff(cycle, tuple(charges), earlier_peaks_kw or {}, {}, is_forecast, coincident)

    def likely_peaks(self, cycle: Slots, now: datetime) -> tuple[PeakShares, ...]:
        """For plans and control."""
        return tuple(
            likely_peaks(charge, cycle, now, self.alerts_after(unix(cycle.start)), self._sources.warn)
            for charge in self._coincident(cycle, now)
        )

    def billed_peaks(self, cycle: Slots, now: datetime, *, hindsight: bool = False) -> tuple[PeakShares, ...]:
        """For bills. With `hindsight` they go by all of the grid's load that the sources hold."""
        seen_at, season_began = END_OF_TIME if hindsight else now, unix(cycle.start - _LONGEST_SEASON)
        return tuple(
            billed_peaks(charge, cycle, seen_at, self.alerts_after(season_began))
            for charge in self._coincident(cycle, now)
        )

    def is_peak_season(self, cycle: Slots, instant: datetime, now: datetime) -> bool:
        return any(charge.periods(cycle.slot_at(instant)) for charge in self._coincident(cycle, now))

    def warn_of_unknown_peaks(self, tariff: Tariff) -> None:
        for charge in filter(tariff.lacks_earlier_peak, tariff.demand_charges):
            self._sources.warn(
                f"{charge.name}: the year's peak so far is not known from January on, so this charge and "
                "what a lower peak saves may be wrong; set earlier_peaks_kw from your invoices"
            )

    def stretches(self, tariff: Tariff, now: datetime, count: int) -> list[Tariff]:
        """The tariff with past weeks' prices for those that are forecast, and some days for grid peaks."""
        cycle, replayed = tariff.slots, {}
        for part in self._sources.labels("tariff"):
            for charge in self._charges(part, cycle, now):
                if (
                    isinstance(charge, EnergyCharge)
                    and np.isnan(known := self._known_prices(charge, now)).any()
                ):
                    slots, prices = self._with_history(
                        part, charge.name, known, cycle, now, 7 * HISTORY_WEEKS
                    )
                    # They end where the load's weeks do, so that the two meet as they did.
                    stop = min(slots.index(now), int(np.flatnonzero(~np.isnan(prices))[-1]) + 1)
                    if stop > 0:
                        weeks = by_week(prices[:stop, None], slots.span(0, stop))[..., 0]
                        replayed[charge.name] = known, weeks, cycle.clock - slots.clock[stop - 1] - 1

        def in_stretch(charge: Charge, number: int) -> Charge:
            if not isinstance(charge, EnergyCharge) or charge.name not in replayed:
                return charge
            known, weeks, offsets = replayed[charge.name]
            past = stretch_of(weeks, offsets, number)
            return replace(charge, per_kwh=np.where(np.isnan(known) & ~np.isnan(past), past, charge.per_kwh))

        return [
            replace(
                tariff,
                charges=tuple(in_stretch(charge, number) for charge in tariff.charges),
                coincident=tuple(
                    as_they_may_fall(one, cycle, (number + 0.5) / count) for one in tariff.coincident
                ),
            )
            for number in range(count)
        ]

    def require_prices(self, cycle: Slots) -> None:
        """A replay is billed on real prices, so none may be missing."""
        for part in self._sources.labels("tariff"):
            for charge in self._charges(part, cycle, cycle.end):
                if isinstance(charge, EnergyCharge):
                    self._check_coverage(
                        part, replace(charge, forecast_missing=False), cycle, cycle.end + LATE_PRICE, True
                    )
                elif isinstance(charge, CoincidentCharge) and charge.periods(cycle):
                    if not charge.grid:
                        raise InputError(
                            f"tariff {part}: a backtest needs the grid's load to find its peaks; "
                            "add a table of it as `path`"
                        )
                    self._check_grid(part, charge, cycle, cycle.end + LATE_PRICE, True)

    def _coincident(self, cycle: Slots, now: datetime) -> Iterator[CoincidentCharge]:
        """Those that are in season."""
        for part in self._sources.labels("tariff"):
            for charge in self._charges(part, cycle, now):
                if isinstance(charge, CoincidentCharge) and charge.periods(cycle):
                    yield charge

    def _check_grid(
        self, part: str, charge: CoincidentCharge, cycle: Slots, now: datetime, strict: bool
    ) -> None:
        for period in charge.periods(cycle):
            if charge.interval_minutes < cycle.minutes:
                self._sources.warn(
                    f"{charge.name}: a peak lasts {charge.interval_minutes} minutes, but the site's power is "
                    f"known only over {cycle.minutes}, so that mean stands in for it"
                )
            if not (gaps := missing_load(charge, period, now - LATE_PRICE)):
                continue
            problem = f"tariff {part}: has no load of the grid for {gaps.when}"
            if strict and gaps.is_all:
                raise InputError(f"{problem}. Add it, or set known_peaks, or choose another cycle with --at")
            self._sources.warn(
                f"{problem}, so a peak there would be missed and the charge stays provisional; "
                "add it, or set known_peaks"
            )
            if gaps.is_latest:
                self._sources.mark_down(part, problem)

    def _charges(self, part: str, cycle: Slots, now: datetime) -> list[Charge]:
        key = (part, cycle)
        if key not in self._fetched or key in self._to_ask_again:
            self._to_ask_again.discard(key)
            # A replay asks once, from a time when the whole cycle was out.
            asked_at = max(now, cycle.end + LATE_PRICE) if self._replay else now
            try:
                self._fetched[key] = self._sources.charges(cycle, asked_at, part)
            except UpmrdError as error:
                if key not in self._fetched:
                    raise
                self._sources.warn(f"{error}; its last answer is used meanwhile")
            if len(self._fetched) > _CYCLES_KEPT * len(self._sources.labels("tariff")):
                del self._fetched[next(iter(self._fetched))]
        return self._fetched[key]

    def _known_prices(self, charge: EnergyCharge, now: datetime) -> Floats:
        prices = np.asarray(charge.per_kwh, dtype=float)
        if self._replay and charge.published_at is not None:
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
        source_failed = not self._sources.health[part].up
        self._sources.mark_down(part, problem)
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
            self._sources.mark_down(part, problem)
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
            self._sources.warn(
                f"{charge.name}: demand is metered over {interval} minutes but slots last {cycle.minutes}, "
                "so the real peak will be higher than shown; lower cycle.slot_minutes"
            )
        elif interval is not None and interval > cycle.minutes and interval % cycle.minutes:
            self._sources.warn(
                f"{charge.name}: the {interval}-minute demand interval is not a whole number of slots; "
                f"{interval - interval % cycle.minutes} minutes is used"
            )
