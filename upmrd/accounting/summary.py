"""A cycle as it really went, beside doing nothing."""

from dataclasses import asdict, replace
from decimal import Decimal

from upmrd.accounting.settlement import statements
from upmrd.accounting.site_state import CycleAccount, SiteState
from upmrd.contracts.agreements import NO_OFFER, Agreements
from upmrd.inputs.feeds import Feeds
from upmrd.inputs.load import CycleLoad
from upmrd.model.arrays import Floats
from upmrd.model.bill import compute_bill, with_peaks
from upmrd.model.errors import InfeasibleError, InputError
from upmrd.model.plan import Totals
from upmrd.model.problem import Roster
from upmrd.model.site import NO_BATTERY, Opening
from upmrd.model.slots import Slots
from upmrd.model.tariff import PeakHistory, Tariff
from upmrd.model.tenant import Tenant
from upmrd.model.text import suggestion
from upmrd.model.times import unix
from upmrd.planning.planner import plan_cycle
from upmrd.records.plan import Document, card_document, cycle_document
from upmrd.store.state import Store

# Enough for the longest ratchet, ten years, in weekly cycles.
_CYCLES_REMEMBERED = 530


class Books:
    def __init__(self, feeds: Feeds, store: Store, agreements: Agreements) -> None:
        self._feeds, self._store, self._agreements = feeds, store, agreements
        self._history: tuple[object, dict[str, PeakHistory]] = (None, {})

    def earlier_peaks(self, cycle: Slots, key: str = "peaks_kw") -> PeakHistory:
        """From upmrd's own records. Doing nothing has a history of its own, under `baseline_peaks_kw`."""
        start = unix(cycle.start)
        newest = self._store.cycles.books_before(start, 1)
        if self._history[0] != newest:
            self._history = (newest, {"peaks_kw": {}, "baseline_peaks_kw": {}})
            for books in self._store.cycles.books_before(start, _CYCLES_REMEMBERED):
                for name, history in self._history[1].items():
                    self._history[1][name] = with_peaks(history, books["billing_month"], books[name])
        return self._history[1][key]

    def update(self, state: SiteState, tariff: Tariff) -> None:
        """Store the open cycle's figures so far."""
        account = state.account
        assert account is not None
        revenue, reward = (float(account.by_tenant[name].sum()) for name in ("usage_charge", "reward"))
        baseline = account.by_slot["baseline_kwh"], account.baseline_wear
        self._save(tariff.slots, self._document(state, account, tariff, revenue, reward, *baseline))

    def closing(self, state: SiteState, tariff: Tariff) -> tuple[Document, list[Document]]:
        """The final books and the statements, whose sums are the books' revenue and reward."""
        account, feeds = state.account, self._feeds
        assert account is not None
        entries = statements(
            account, state.names, set(feeds.roster.names), tariff.slots, feeds.calendar.currency
        )
        revenue, reward = (
            float(sum(Decimal(one[name]) for one in entries)) for name in ("usage_charge", "reward")
        )
        baseline = self._best_baseline(account, tariff) or (
            account.by_slot["baseline_kwh"],
            account.baseline_wear,
        )
        return self._document(state, account, tariff, revenue, reward, *baseline) | {"closed": True}, entries

    def close(self, cycle: Slots, books: Document, entries: list[Document], now: float) -> None:
        self._save(cycle, books)
        self._store.statements.add(unix(cycle.start), "settlement", now, entries)

    def _save(self, cycle: Slots, books: Document) -> None:
        self._store.cycles.save_books(unix(cycle.start), unix(cycle.end), books)

    def _best_baseline(self, account: CycleAccount, tariff: Tariff) -> tuple[Floats, float] | None:
        """UP with hindsight, so that upmrd takes no credit for switching machines well."""
        if account.first_slot or account.by_slot["other_load_kwh"].any():
            return None
        load = CycleLoad(account.by_slot["arrived_requests"][:, None], "given")
        problem = self._feeds.problem(self._baseline_tariff(tariff), load, Opening(account.opening_machines))
        problem = replace(problem, roster=Roster.of([Tenant(name="all")]), battery=NO_BATTERY)
        try:
            chosen = plan_cycle(problem, self._feeds.budget(), NO_OFFER, advise=False).chosen
        except InfeasibleError:
            return None
        return chosen.schedule.grid_kwh, chosen.totals.wear

    def _baseline_tariff(self, tariff: Tariff) -> Tariff:
        return replace(tariff, earlier_peaks_kw=self.earlier_peaks(tariff.slots, "baseline_peaks_kw"))

    def _document(
        self,
        state: SiteState,
        account: CycleAccount,
        tariff: Tariff,
        revenue: float,
        reward: float,
        baseline_kwh: Floats,
        baseline_wear: float,
    ) -> Document:
        cycle, grid_kwh = tariff.slots, account.by_slot["grid_kwh"]
        bill, baseline_bill = (
            compute_bill(tariff, grid_kwh),
            compute_bill(self._baseline_tariff(tariff), baseline_kwh),
        )
        totals = Totals.of(revenue, reward, bill, account.wear, float(grid_kwh.max()) / cycle.hours)
        baseline = Totals.of(
            revenue, 0.0, baseline_bill, baseline_wear, float(baseline_kwh.max()) / cycle.hours
        )
        posted = self._agreements.posted(cycle.span(cycle.count - 1, cycle.count))
        offer = card_document(posted.card, cycle.hours) | {"requests_per_unit": posted.requests_per_unit}
        return {
            "cycle": cycle_document(cycle),
            "billing_month": cycle.billing_month,
            "offer": offer | {"tenants": self._tenants(state, account)},
            "totals": asdict(totals),
            "baseline": asdict(baseline),
            "saving": baseline.cost - totals.cost,
            "planned_saving": self._store.cycles.planned_saving_at(unix(cycle.start)),
            "late_requests": float(account.by_tenant["late_requests"].sum()),
            "backlog_requests": float(state.backlog.requests.sum()),
            "battery_level_kwh": state.battery_kwh,
            "booked_until": cycle.label(account.first_slot + account.slots),
            "slots": account.slots,
            "fallback_slots": account.fallback_slots,
            "estimated": bool(account.estimated_slots),
            "closed": False,
            "peaks_kw": dict(bill.peaks_kw),
            "baseline_peaks_kw": dict(baseline_bill.peaks_kw),
            "forecast_error": {name: error / base for name, (error, base) in state.errors.items() if base},
        }

    def _tenants(self, state: SiteState, account: CycleAccount) -> Document:
        columns = {
            key: account.by_tenant[key] for key in ("deadline_hours", "reward_per_unit", "requests", "reward")
        }
        columns["late_requests"] = account.by_tenant["late_requests"]
        columns["backlog_requests"] = state.backlog.by_tenant(state.backlog.requests, len(state.names))
        listed = set(self._feeds.roster.names)
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        tenants = {
            name: dict(zip(columns, row, strict=True)) for name, row in zip(state.names, rows, strict=True)
        }
        return {name: row for name, row in tenants.items() if name in listed or row["requests"]}


def with_peak_so_far(tariff: Tariff, peak_kw: float | dict[str, float]) -> Tariff:
    """`peak_kw` is `control.peak_so_far_kw`: one figure for all demand charges, or one for each."""
    names = [charge.name for charge in tariff.demand_charges]
    by_name = peak_kw if isinstance(peak_kw, dict) else dict.fromkeys(names, peak_kw)
    for name in by_name.keys() - set(names):
        raise InputError(
            f"control.peak_so_far_kw: no demand charge is called {name!r}; {suggestion(name, names)}"
        )
    return replace(tariff, peaks_so_far_kw=by_name)
