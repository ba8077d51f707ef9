"""Turning the daemon's health and its stored records into samples, in Prometheus's base units."""

from collections.abc import Iterator
from datetime import datetime
from functools import cache
from importlib.metadata import version

from upmrd.model.site import in_pool
from upmrd.model.times import seconds_of, unix
from upmrd.records.books import BookedTenant
from upmrd.records.decision import Decision
from upmrd.records.peaks import OUTLOOK_HOURS
from upmrd.records.status import Figures
from upmrd.service.figures import figures_of
from upmrd.service.health import TASKS
from upmrd.service.metrics.cycle_view import CycleView
from upmrd.service.runtime import Runtime
from upmrd.service.statement_feed import StatementFeed
from upmrd.service.status import is_following, likely_peaks, peaks_ahead
from upmrd.store.slots import LONGEST_SLOT_SECONDS
from upmrd.store.store import Store
from upmrd.tariffs.caps import METER_ROUNDING

Sample = tuple[str, float | None, *tuple[str, ...]]
"""A name without `upmrd_`, a value, and the labels' values. A value of None is not known, and is left out."""

WATTS_PER_KW = GRAMS_PER_KG = 1000
JOULES_PER_KWH = 3.6e6
_version = cache(version)


def health(runtime: Runtime) -> Iterator[Sample]:
    """What needs no store."""
    state, settings = runtime.health, runtime.settings
    yield "info", 1, _version("upmrd"), settings.cycle.currency
    yield "shadow_mode", settings.daemon.shadow
    yield "tenants", len(settings.tenant_names)
    for pool in settings.pools if settings.is_pooled else ():
        yield "pool_info", 1, pool.name, pool.pricing.unit_name
    for label, source in state.all_sources.items():
        if label not in state.exporters:
            yield "source_up", source.up, label
            yield "source_duration_seconds", source.duration_seconds, label
    yield "job_last_success_timestamp_seconds", state.succeeded_at
    yield "job_duration_seconds", state.update_seconds
    for task in TASKS:
        yield "job_failing", task in state.failing, task
        yield "job_failures_total", state.failures[task], task
    yield "dispatch_failing", bool(state.dispatch_error)
    rounds = [one.duration_seconds for one in state.dispatches.values()]
    yield "dispatch_duration_seconds", max(rounds, default=None)
    yield "config_last_reload_successful", not state.reload_error
    yield "config_restart_needed", bool(state.awaiting_restart)
    for label, attempts in state.exporters.items():
        yield "exporter_up", label not in state.sources or state.sources[label].up, label
        yield "exporter_deliveries_total", attempts.delivered, label
        yield "exporter_failures_total", attempts.failed, label


def orders(runtime: Runtime, decision: Decision | None) -> Iterator[Sample]:
    yield "decision_available", decision is not None
    if decision is None:
        return
    start, end = decision.bounds
    yield "slot_start_timestamp_seconds", start
    yield "slot_end_timestamp_seconds", end
    yield "fallback_mode", decision.mode == "fallback"
    yield "paused", decision.paused
    yield "schedule_machines", decision.machines
    yield "schedule_ceiling_requests", decision.ceiling_requests
    yield "schedule_release_requests", decision.release_requests
    yield "schedule_ceiling_watts", _times(decision.ceiling_kw, WATTS_PER_KW)
    yield "schedule_power_watts", _times(decision.power_kw, WATTS_PER_KW)
    yield "power_cap_watts", _times(decision.cap_kw, WATTS_PER_KW)
    if runtime.settings.battery:
        yield "schedule_battery_watts", decision.battery_kwh * JOULES_PER_KWH / (end - start)
    yield "expected_requests", decision.expected_requests
    yield "backlog_requests", decision.backlog_requests
    yield "at_risk_requests", decision.at_risk_requests
    yield "grid_peak_chance_ratio", decision.peak_chance
    yield "schedule_solar_watts", _times(decision.solar_kw, WATTS_PER_KW)
    yield "carbon_grams_per_joule", _times(decision.carbon_g_per_kwh, 1 / JOULES_PER_KWH)
    for name, pool in decision.pools.items():
        yield "pool_machines", pool.machines, name
        yield "pool_ceiling_requests", pool.ceiling_requests, name
        yield "pool_release_requests", pool.release_requests, name
        yield "pool_power_watts", _times(pool.machines_kw, WATTS_PER_KW), name
        yield "pool_backlog_requests", pool.backlog_requests, name


def stored(runtime: Runtime, view: CycleView, decision: Decision | None, now: datetime) -> Iterator[Sample]:
    store, seconds = runtime.store(), now.timestamp()
    yield "cycle_start_timestamp_seconds", view.cycle.start.timestamp()
    yield "cycle_end_timestamp_seconds", view.cycle.end.timestamp()
    yield from _plan(view)
    yield from _coming(store, view, decision, now)
    yield from _last_booked(runtime, view, seconds)
    yield from _limits(runtime, now)
    yield from _paid_events(runtime, view)
    yield from _figures(figures_of(runtime, view.books, runtime.events(), now))
    yield from _so_far(view)
    yield from _tenants(view, decision)
    yield "held_jobs", runtime.held_job_count()
    yield "paused_jobs", runtime.paused_job_count()
    if reach := runtime.reach():
        yield "pausable_watts", reach.cut_kw * WATTS_PER_KW
        yield "pausable_within_seconds", reach.within_seconds
        yield "pausable_for_seconds", 3600 * reach.for_hours
    yield "revision_waiting", store.notes.waiting_revision.read().count > 0
    yield "load_unseen", bool(store.notes.blind_spots.read())
    pending = store.outbox.waiting(seconds)
    entries = dict(zip(runtime.configuration.exporters, runtime.settings.exporters, strict=False))
    for label in runtime.health.exporters:
        statements = StatementFeed(runtime, label, entries[label]).pending() if label in entries else 0
        yield "exporter_pending_events", pending.get(label, 0) + statements, label


def _plan(view: CycleView) -> Iterator[Sample]:
    yield "plan_available", view.plan is not None
    if view.plan is None:
        return
    plan = view.plan.record
    yield "plan_timestamp_seconds", view.plan.made_at
    yield "plan_gap_ratio", plan.search.gap
    yield "plan_peak_watts", plan.totals.peak_kw * WATTS_PER_KW
    yield "plan_saving", plan.saving
    yield "plan_carbon_grams", _times(plan.totals.carbon_kg, GRAMS_PER_KG)
    for estimate in ("low", "mean", "high") if plan.expected_saving else ():
        yield "plan_expected_saving", getattr(plan.expected_saving, estimate), estimate
    yield "load_generated", plan.inputs.load_is_generated
    yield "offer_info", 1, plan.offer.policy
    yield "reward_factor", plan.offer.reward_factor
    yield "offer_max_deadline_seconds", plan.offer.max_deadline_hours * 3600


def _coming(store: Store, view: CycleView, decision: Decision | None, now: datetime) -> Iterator[Sample]:
    cycle = view.cycle
    start = unix(cycle.slot_at(now).start)
    planned = store.slots.rows("plan", start, start + 1).get(start)
    yield "marginal_cost_per_request", planned.marginal_cost_per_request if planned else None
    # A fallback has no price of its own, and no outlook.
    price = decision.price_per_kwh if decision else None
    price = planned.price_per_kwh if planned and price is None else price
    yield "energy_price_per_joule", _times(price, 1 / JOULES_PER_KWH)
    outlook = store.slots.rows("outlook", start, min(start + OUTLOOK_HOURS * 3600, cycle.end.timestamp()))
    highest_kw = max((row.power_kw or 0.0 for row in outlook.values()), default=None)
    is_real = not (decision and decision.mode == "shadow")
    yield "outlook_peak_watts", _times(highest_kw if is_real else None, WATTS_PER_KW)


def _last_booked(runtime: Runtime, view: CycleView, now: float) -> Iterator[Sample]:
    store, battery, books = runtime.store(), runtime.settings.battery, next(iter(view.newest), None)
    if (booked_until := store.journal.booked_until()) is None:
        return
    yield "data_age_seconds", max(now - booked_until, 0)
    if battery:
        level_kwh = books.battery_level_kwh if books else battery.initial_kwh
        yield "battery_level_joules", level_kwh * JOULES_PER_KWH
    for subject, ratio in books.forecast_error.items() if books else ():
        yield "forecast_error_ratio", ratio, subject
    yield "site_not_following", is_following(view.newest) is False
    if rows := store.slots.rows("actual", booked_until - LONGEST_SLOT_SECONDS, booked_until):
        row = rows[max(rows)]
        yield "booked_power_watts", _times(row.power_kw, WATTS_PER_KW)
        yield "booked_baseline_power_watts", _times(row.baseline_power_kw, WATTS_PER_KW)
        yield "booked_solar_watts", _times(row.solar_kw, WATTS_PER_KW)
        yield "booked_late_requests", None if runtime.settings.daemon.shadow else row.late_requests


def _limits(runtime: Runtime, now: datetime) -> Iterator[Sample]:
    for peak in peaks_ahead(runtime, now):
        labels = peak.charge, "all" if peak.all_hours else "some"
        yield "demand_outlook_watts", peak.power_kw * WATTS_PER_KW, *labels
        yield "demand_allowed_watts", peak.allowed_kw * WATTS_PER_KW, *labels
    by_chance = sorted(likely_peaks(runtime, now), key=lambda one: one.chance)
    for charge, likeliest in {one.charge: one for one in by_chance}.items():
        yield "grid_peak_ahead_chance_ratio", likeliest.chance, charge
        yield "grid_peak_ahead_start_timestamp_seconds", seconds_of(likeliest.start), charge
        yield "grid_peak_ahead_end_timestamp_seconds", seconds_of(likeliest.end), charge


def _paid_events(runtime: Runtime, view: CycleView) -> Iterator[Sample]:
    coming, store = runtime.paid_events().listed(past=False), runtime.store()
    yield "paid_event_running", any(one.state == "running" for one in coming)
    for event in coming[:1]:
        yield "paid_event_start_timestamp_seconds", seconds_of(event.start)
        yield "paid_event_end_timestamp_seconds", seconds_of(event.end)
    latest = {one.contract: one for books in reversed(view.newest) for one in books.events}
    for contract, last in latest.items():
        yield "last_event_end_timestamp_seconds", seconds_of(last.end), contract
        yield "last_event_payment", last.payment, contract
        if last.baseline_kw is not None:
            yield "last_event_baseline_watts", last.baseline_kw * WATTS_PER_KW, contract
            yield "last_event_cut_watts", last.cut_kw * WATTS_PER_KW, contract
        if last.firm_kw is not None and last.peak_kw is not None:
            is_over = last.peak_kw > last.firm_kw * (1 + METER_ROUNDING)
            over_kw = last.peak_kw - last.firm_kw if is_over else 0
            yield "last_event_over_firm_watts", over_kw * WATTS_PER_KW, contract
    if (books := view.books) and (books.events or books.committed_payment):
        yield "cycle_event_payment", books.totals.event_payment
        yield "cycle_event_unmanaged_payment", books.baseline.event_payment
        yield "cycle_event_baseline_cost", sum(one.baseline_cost for one in books.events)
    for label in runtime.configuration.signals:
        yield "events_refused", len(store.notes.refused_events(label).read()), label


def _figures(figures: Figures) -> Iterator[Sample]:
    yield "cycle_saving", figures.saving
    yield "cycle_reward", figures.reward
    yield "cycle_bill", figures.bill
    yield "cycle_peak_watts", _times(figures.peak_kw, WATTS_PER_KW)
    for charge, peak_kw in figures.peaks_kw.items():
        yield "cycle_demand_peak_watts", peak_kw * WATTS_PER_KW, charge
    yield "cap_missed_watts", figures.cap_missed_kw * WATTS_PER_KW
    yield "cap_at_risk_watts", figures.cap_at_risk_kw * WATTS_PER_KW


def _so_far(view: CycleView) -> Iterator[Sample]:
    if (books := view.books) is None:
        return
    yield "cycle_late_requests", books.late_requests
    yield "cycle_dropped_requests", books.dropped_requests
    yield "cycle_fallback_slots", books.fallback_slots
    yield "cycle_saving_estimated", books.estimated
    for line in books.coincident:
        yield "cycle_coincident_charge", line.amount, line.name
    yield "cycle_carbon_grams", _times(books.totals.carbon_kg, GRAMS_PER_KG)
    yield "cycle_baseline_carbon_grams", _times(books.baseline.carbon_kg, GRAMS_PER_KG)
    for name, pool in books.pools.items():
        yield "pool_cycle_late_requests", pool.late_requests, name


def _tenants(view: CycleView, decision: Decision | None) -> Iterator[Sample]:
    yield "tenants_omitted", view.tenants_omitted
    pools = decision.by_pool if decision else {}
    for (pool, tenant), row in view.tenants.items():
        name = in_pool(pool, tenant)
        yield "tenant_deadline_seconds", row.deadline_hours * 3600, name
        yield "tenant_reward_per_unit", row.reward_per_unit, name
        if limit := pools[pool].tenants.get(tenant) if pool in pools else None:
            yield "tenant_limit_machines", limit.machines, name
            if limit.oldest_due:
                yield "tenant_oldest_due_timestamp_seconds", seconds_of(limit.oldest_due), name
        if isinstance(row, BookedTenant):
            yield "tenant_cycle_requests", row.requests, name
            yield "tenant_cycle_held_requests", row.held_requests, name
            yield "tenant_cycle_reward", row.reward, name
            yield "tenant_cycle_late_requests", row.late_requests, name
            yield "tenant_backlog_requests", row.backlog_requests, name


def _times(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor
