"""A cycle's running totals, priced and summed up as its books."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from upmrd.accounting.baseline import with_hindsight
from upmrd.accounting.peak_history import RecordedPeaks
from upmrd.accounting.site_state import CycleAccount, SiteState
from upmrd.accounting.statements import summed
from upmrd.contracts.agreements import Agreements
from upmrd.inputs.feeds import Feeds
from upmrd.model.bill import compute_bill
from upmrd.model.plan import Totals
from upmrd.model.tariff import Tariff
from upmrd.model.times import unix
from upmrd.records.books import BookedOffer, BookedTenant, Books
from upmrd.records.cards import Cycle
from upmrd.records.statements import Settlement
from upmrd.store.state import Store


class Summariser:
    def __init__(self, feeds: Feeds, store: Store, agreements: Agreements, peaks: RecordedPeaks) -> None:
        self._feeds, self._store, self._agreements, self._peaks = feeds, store, agreements, peaks

    def books(self, state: SiteState, tariff: Tariff, settled: Sequence[Settlement] | None) -> Books:
        """The cycle so far. Once it is `settled`, its revenue and reward are the sums of the statements."""
        account, cycle = state.account, tariff.slots
        assert account is not None
        baseline_tariff = replace(tariff, earlier_peaks_kw=self._peaks.before(cycle, baseline=True))
        grid_kwh = account.by_slot["grid_kwh"]
        baseline_kwh, baseline_wear = account.by_slot["baseline_kwh"], account.baseline_wear
        revenue, reward = (float(account.by_tenant[name].sum()) for name in ("usage_charge", "reward"))
        if settled is not None:
            amounts = summed(settled)
            revenue, reward = float(amounts.usage_charge), float(amounts.reward)
            if best := with_hindsight(self._feeds, account, baseline_tariff):
                baseline_kwh, baseline_wear = best
        bill, baseline_bill = compute_bill(tariff, grid_kwh), compute_bill(baseline_tariff, baseline_kwh)
        totals = Totals.of(revenue, reward, bill, account.wear, float(grid_kwh.max()) / cycle.hours)
        baseline = Totals.of(
            revenue, 0.0, baseline_bill, baseline_wear, float(baseline_kwh.max()) / cycle.hours
        )
        offer = self._agreements.posted(cycle.span(cycle.count - 1, cycle.count))
        return Books(
            cycle=Cycle.of(cycle),
            billing_month=cycle.billing_month,
            offer=BookedOffer(**dict(offer), tenants=_tenants(state, account, set(self._feeds.roster.names))),
            totals=totals,
            baseline=baseline,
            saving=baseline.cost - totals.cost,
            planned_saving=self._store.cycles.planned_saving_at(unix(cycle.start)),
            late_requests=account.by_tenant["late_requests"].sum(),
            backlog_requests=state.backlog.requests.sum(),
            battery_level_kwh=state.battery_kwh,
            booked_until=cycle.label(account.first_slot + account.slots),
            slots=account.slots,
            fallback_slots=account.fallback_slots,
            estimated=bool(account.estimated_slots),
            closed=settled is not None,
            peaks_kw=dict(bill.peaks_kw),
            baseline_peaks_kw=dict(baseline_bill.peaks_kw),
            forecast_error=state.forecast_error,
        )


def _tenants(state: SiteState, account: CycleAccount, listed: Collection[str]) -> dict[str, BookedTenant]:
    usage = {key: values.tolist() for key, values in account.by_tenant.items()}
    waiting = state.backlog.by_tenant(state.backlog.requests, len(state.names)).tolist()
    return {
        name: BookedTenant(
            deadline_hours=usage["deadline_hours"][number],
            reward_per_unit=usage["reward_per_unit"][number],
            requests=usage["requests"][number],
            reward=usage["reward"][number],
            late_requests=usage["late_requests"][number],
            backlog_requests=waiting[number],
        )
        for number, name in enumerate(state.names)
        if name in listed or usage["requests"][number]
    }
