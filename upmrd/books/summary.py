"""A cycle's running totals, priced and summed up as its books."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from upmrd.books.baseline import baseline_of
from upmrd.books.following import is_following
from upmrd.books.settlement import PoolInCycle, pools_in_cycle
from upmrd.books.work import ERROR_MEMORY_HOURS
from upmrd.model.arrays import Floats, Mask
from upmrd.model.plan import Totals
from upmrd.model.site import in_pool, is_pooled
from upmrd.model.slots import Slots
from upmrd.model.times import unix
from upmrd.records.books import BookedOffer, BookedTenant, Books, Estimate, PoolTotals
from upmrd.records.cards import Cycle, Offer
from upmrd.records.statements import Amounts, Settlement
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
    def __init__(self, store: Store, settings: SettingsLog, peaks: RecordedPeaks, *, shadow: bool) -> None:
        self._store, self._settings, self._peaks, self._shadow = store, settings, peaks, shadow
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
        pools, grid_kwh = pools_in_cycle(self._store, state, self._settings, cycle), account.by_slot.grid_kwh
        by_pool = {name: _totals(pool) for name, pool in pools.items()}
        so_far = self.peaks_so_far(account, cycle)
        revenue = sum(one.usage_charge for one in by_pool.values())
        reward = sum(one.reward for one in by_pool.values())
        if settled is not None:
            amounts = Amounts.total(settled)
            revenue, reward = float(amounts.usage_charge), float(amounts.reward)
        has_price = any(one.settings.roster.is_charged(one.settings.pricing) for one in pools.values())
        priced = revenue if revenue or has_price else None
        bill = tariff.bill(cycle, grid_kwh, self._peaks.before(cycle), so_far)
        # Tiered charges have no price for a slot, so their mean stands in.
        drawn_kwh = np.maximum(grid_kwh, 0)
        tiered = bill.subtotal("energy") + bill.export_credit - tariff.price_per_kwh @ drawn_kwh
        tiered_per_kwh = tiered / max(drawn_kwh.sum(), 1e-9)
        prices = tariff.price_per_kwh + round(float(tiered_per_kwh), 9)
        idle = baseline_of(state, self._settings.__getitem__, prices, cycle.hours)
        idle_bill = tariff.bill(cycle, idle.grid_kwh, self._peaks.before(cycle, baseline=True), so_far)
        wear = float(account.by_slot.wear.sum()) + (account.carried.wear if account.carried else 0.0)
        carbon = account.carbon
        kg, idle_kg = (carbon.kg(kwh) if carbon else None for kwh in (grid_kwh, idle.grid_kwh))
        peak_kw, idle_peak_kw = (float(kwh.max()) / cycle.hours for kwh in (grid_kwh, idle.grid_kwh))
        actual = Totals.of(priced, reward, bill, wear, peak_kw, kg)
        baseline = Totals.of(priced, 0.0, idle_bill, idle.wear, idle_peak_kw, idle_kg)
        estimates: list[Estimate] = list(account.estimates)
        if tariff.is_forecast[account.first_slot : account.next_slot].any():
            estimates.append("price")
        planned, expected = self._store.cycles.planned_saving_at(unix(cycle.start))
        books = Books(
            cycle=Cycle.of(cycle),
            billing_month=cycle.billing_month,
            offer=BookedOffer.of_pools({name: _offer(pool) for name, pool in pools.items()}),
            totals=actual,
            baseline=baseline,
            saving=baseline.cost - actual.cost,
            planned_saving=planned,
            expected_saving=expected,
            late_requests=sum(one.late_requests for one in by_pool.values()),
            dropped_requests=sum(one.dropped_requests for one in by_pool.values()),
            backlog_requests=sum(one.backlog_requests for one in by_pool.values()),
            battery_level_kwh=state.battery_kwh,
            booked_until=cycle.label(account.next_slot),
            slots=account.slots,
            fallback_slots=account.fallback_slots,
            estimated=bool(estimates),
            estimates=estimates,
            following=is_following((one.account for one in pools.values()), idle.verdicts, cycle.hours),
            unfollowed_slots=int((idle.verdicts < 0).sum()),
            closed=settled is not None,
            shadow=self._shadow,
            peaks_kw=dict(bill.peaks_kw),
            baseline_peaks_kw=dict(idle_bill.peaks_kw),
            forecast_error=self._forecast_error(state, account, cycle, tariff),
            carbon_forecast_slots=carbon.forecast_slots if carbon else 0,
            pools=by_pool if is_pooled(by_pool) else {},
        )
        books = with_coincident(books, tariff.coincident, grid_kwh, idle.grid_kwh)
        unfollowed = np.pad(idle.verdicts < 0, (account.first_derived, cycle.count - account.next_slot))
        return Summary(books, idle.grid_kwh, unfollowed)

    def _forecast_error(
        self, state: SiteState, account: CycleAccount, cycle: Slots, tariff: BookedTariff
    ) -> dict[str, float]:
        errors = {
            in_pool(name, "load"): (one.load_error_requests, one.load_base_requests)
            for name, one in state.pools.items()
        }
        forecast, slot = self._planned_prices(cycle), np.arange(cycle.count)
        is_booked = (account.first_slot <= slot) & (slot < account.next_slot)
        judged = is_booked & ~np.isnan(forecast) & ~tariff.is_forecast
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


def _totals(pool: PoolInCycle) -> PoolTotals:
    totals = pool.account.by_tenant
    return PoolTotals(
        unit_name=pool.settings.pricing.unit_name,
        late_requests=totals.late_requests.sum(),
        dropped_requests=pool.dropped_requests.sum(),
        backlog_requests=pool.state.waiting_requests().sum(),
        requests=totals.requests.sum(),
        usage_charge=totals.usage_charge.sum(),
        reward=totals.reward.sum(),
    )


def _offer(pool: PoolInCycle) -> BookedOffer:
    account, totals, waiting = pool.account, pool.account.by_tenant, pool.state.waiting_requests()
    tenants = {
        name: BookedTenant(
            deadline_hours=totals.deadline_hours[number],
            reward_per_unit=totals.reward_per_unit[number],
            requests=totals.requests[number],
            held_requests=totals.held_requests[number] if account.pays_when_held else None,
            reward=totals.reward[number],
            usage_charge=totals.usage_charge[number],
            late_requests=totals.late_requests[number],
            dropped_requests=pool.dropped_requests[number],
            backlog_requests=waiting[number],
        )
        for number, name in pool.tenants.items()
    }
    return BookedOffer(**{key: getattr(pool.card, key) for key in Offer.model_fields}, tenants=tenants)
