"""A cycle's running totals, priced and summed up as its books."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from upmrd.books.baseline import baseline_of
from upmrd.books.following import is_following
from upmrd.books.settlement import dropped_requests, tenants_of
from upmrd.books.statements import summed
from upmrd.books.usage import ERROR_MEMORY_HOURS
from upmrd.model.arrays import Floats, Mask
from upmrd.model.plan import Totals
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.records.books import BookedOffer, BookedTenant, Books, Estimate
from upmrd.records.cards import Cycle
from upmrd.records.statements import Settlement
from upmrd.state.agreements import Agreements
from upmrd.state.settings import SettingsLog
from upmrd.state.site_state import CycleAccount, SiteState
from upmrd.store.store import Store
from upmrd.tariffs.booked import BookedTariff
from upmrd.tariffs.coincident.restating import with_coincident
from upmrd.tariffs.peak_history import PeakSoFar, RecordedPeaks


@dataclass(frozen=True, eq=False)
class Summary:
    books: Books
    baseline_kwh: Floats
    unfollowed: Mask


class Summariser:
    def __init__(
        self, store: Store, agreements: Agreements, settings: SettingsLog, peaks: RecordedPeaks
    ) -> None:
        self._store, self._agreements, self._settings, self._peaks = store, agreements, settings, peaks
        self._forecasts: tuple[Slots, Floats] | None = None

    def peaks_so_far(self, account: CycleAccount, cycle: Slots) -> list[PeakSoFar]:
        """They count only for a cycle that upmrd joined part of the way through."""
        if not account.first_slot:
            return []
        carried = [account.carried.peak_so_far_kw] if account.carried else []
        return [*carried, *self._settings.peaks_so_far_kw(cycle)]

    def summary(
        self, state: SiteState, cycle: Slots, tariff: BookedTariff, settled: Sequence[Settlement] | None
    ) -> Summary:
        """The cycle so far. Once it is `settled`, its revenue and reward are the sums of the statements."""
        account = state.account
        assert account is not None
        totals = account.by_tenant
        grid_kwh = account.by_slot.grid_kwh
        so_far = self.peaks_so_far(account, cycle)
        revenue, reward = float(totals.usage_charge.sum()), float(totals.reward.sum())
        if settled is not None:
            amounts = summed(settled)
            revenue, reward = float(amounts.usage_charge), float(amounts.reward)
        last = self._settings[int(account.by_slot.settings_id[account.next_slot - 1])]
        priced = revenue if revenue or last.pricing.price_per_unit is not None else None
        bill = tariff.bill(cycle, grid_kwh, self._peaks.before(cycle), so_far)
        # Tiered charges have no price for a slot, so their mean stands in.
        tiered_per_kwh = (bill.subtotal("energy") - tariff.price_per_kwh @ grid_kwh) / max(
            grid_kwh.sum(), 1e-9
        )
        prices = tariff.price_per_kwh + round(float(tiered_per_kwh), 9)
        idle = baseline_of(account, lambda number: self._settings[number].site, prices, cycle.hours)
        idle_bill = tariff.bill(cycle, idle.grid_kwh, self._peaks.before(cycle, baseline=True), so_far)
        wear = float(account.by_slot.wear.sum()) + (account.carried.wear if account.carried else 0.0)
        actual = Totals.of(priced, reward, bill, wear, float(grid_kwh.max()) / cycle.hours)
        baseline = Totals.of(priced, 0.0, idle_bill, idle.wear, float(idle.grid_kwh.max()) / cycle.hours)
        estimates: list[Estimate] = list(account.estimates)
        if tariff.is_forecast[account.first_slot : account.next_slot].any():
            estimates.append("price")
        offer = self._agreements.posted(cycle.span(cycle.count - 1, cycle.count))
        dropped = dropped_requests(state, account, cycle)
        planned, expected = self._store.cycles.planned_saving_at(unix(cycle.start))
        books = Books(
            cycle=Cycle.of(cycle),
            billing_month=cycle.billing_month,
            offer=BookedOffer(**dict(offer), tenants=_tenants(state, account, dropped)),
            totals=actual,
            baseline=baseline,
            saving=baseline.cost - actual.cost,
            planned_saving=planned,
            expected_saving=expected,
            late_requests=totals.late_requests.sum(),
            dropped_requests=dropped.sum(),
            backlog_requests=state.waiting_requests().sum(),
            battery_level_kwh=state.battery_kwh,
            booked_until=cycle.label(account.next_slot),
            slots=account.slots,
            fallback_slots=account.fallback_slots,
            estimated=bool(estimates),
            estimates=estimates,
            following=is_following(account, idle.verdicts, cycle.hours),
            unfollowed_slots=int((idle.verdicts < 0).sum()),
            closed=settled is not None,
            shadow=self._agreements.settings.daemon.shadow,
            peaks_kw=dict(bill.peaks_kw),
            baseline_peaks_kw=dict(idle_bill.peaks_kw),
            forecast_error=self._forecast_error(state, account, cycle, tariff),
        )
        books = with_coincident(books, tariff.coincident, grid_kwh, idle.grid_kwh)
        unfollowed = np.pad(idle.verdicts < 0, (account.first_derived, cycle.count - account.next_slot))
        return Summary(books, idle.grid_kwh, unfollowed)

    def _forecast_error(
        self, state: SiteState, account: CycleAccount, cycle: Slots, tariff: BookedTariff
    ) -> dict[str, float]:
        errors = {"load": (state.load_error_requests, state.load_base_requests)}
        forecast, slot = self._planned_prices(cycle), np.arange(cycle.count)
        judged = (
            ~np.isnan(forecast)
            & ~tariff.is_forecast
            & (account.first_slot <= slot)
            & (slot < account.next_slot)
        )
        if judged.any():
            weights = np.exp((slot[judged] - slot[judged][-1]) * cycle.hours / ERROR_MEMORY_HOURS)
            prices = tariff.price_per_kwh[judged]
            errors["price"] = (weights @ np.abs(prices - forecast[judged]), weights @ np.abs(prices))
        return {subject: float(error / base) for subject, (error, base) in errors.items() if base}

    def _planned_prices(self, cycle: Slots) -> Floats:
        """NaN where the plan knew the price. A plan never changes, so it is read once."""
        if self._forecasts and self._forecasts[0] == cycle:
            return self._forecasts[1]
        prices, start = np.full(cycle.count, np.nan), unix(cycle.start)
        if rows := self._store.slots.rows("plan", start, unix(cycle.end)):
            for slot_start, row in rows.items():
                if row.price_is_forecast:
                    prices[(slot_start - start) // (cycle.minutes * 60)] = row.price_per_kwh
            self._forecasts = cycle, prices
        return prices


def _tenants(state: SiteState, account: CycleAccount, dropped: Floats) -> dict[str, BookedTenant]:
    totals, waiting = account.by_tenant, state.waiting_requests()
    return {
        state.names[number]: BookedTenant(
            deadline_hours=totals.deadline_hours[number],
            reward_per_unit=totals.reward_per_unit[number],
            requests=totals.requests[number],
            held_requests=totals.held_requests[number] if account.pays_when_held else None,
            reward=totals.reward[number],
            late_requests=totals.late_requests[number],
            dropped_requests=dropped[number],
            backlog_requests=waiting[number],
        )
        for number in tenants_of(account)
    }
