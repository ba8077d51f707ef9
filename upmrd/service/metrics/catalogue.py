"""Every metric's name, type, labels and meaning. The table in docs/metrics.md is made from them."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Metric:
    """A `private` one shows a tenant, money or a coming event. A scraper without a token does not get it."""

    name: str
    help: str
    labels: tuple[str, ...] = ()
    private: bool = False
    kind: Literal["gauge", "counter"] = "gauge"


def _open(name: str, help: str, *labels: str) -> Metric:
    return Metric(f"upmrd_{name}", help, labels)


def _private(name: str, help: str, *labels: str) -> Metric:
    return Metric(f"upmrd_{name}", help, labels, private=True)


def _counter(name: str, help: str, *labels: str) -> Metric:
    return Metric(f"upmrd_{name}", help, labels, kind="counter")


_CATALOGUE = (
    # The current slot
    _open("decision_available", "1 if a decision is current."),
    _open("slot_start_timestamp_seconds", "When the decision's slot began."),
    _open("slot_end_timestamp_seconds", "When the decision's slot ends."),
    _open("fallback_mode", "1 if the decision is the fallback."),
    _open("paused", "1 if the operator has paused holding."),
    _open("schedule_machines", "The fewest machines to keep on."),
    _open("schedule_ceiling_requests", "The ceiling: work that can wait runs only up to this slot total."),
    _open("schedule_release_requests", "Held work to run before new work, under `pay_when_held`."),
    _open("schedule_ceiling_watts", "Grid power with work at the ceiling."),
    _open("schedule_battery_watts", "The battery's setpoint, positive when charging."),
    _open("schedule_power_watts", "Forecast grid power."),
    _open("power_cap_watts", "The power cap, while an event is in force."),
    _open("expected_requests", "Work forecast to arrive in the slot."),
    _open("backlog_requests", "Work waiting at the slot's start."),
    _open("held_jobs", "Jobs held in the batch scheduler."),
    _open("paused_jobs", "Running jobs that upmrd has paused."),
    _open("pausable_watts", "The power that pausing more jobs could cut now."),
    _open("pausable_within_seconds", "How soon after a cap is entered that cut would be made."),
    _open("pausable_for_seconds", "How long those jobs could stay paused, on average."),
    _open("at_risk_requests", "Work forecast to miss its deadline."),
    _open("outlook_peak_watts", "The highest forecast grid power in the cycle's next six hours."),
    _open(
        "demand_outlook_watts",
        "A demand charge's highest forecast power within six hours.",
        "charge",
        "hours",
    ),
    _open(
        "demand_allowed_watts",
        "The highest of a charge's peak so far, planned peak and floor.",
        "charge",
        "hours",
    ),
    _private("energy_price_per_joule", "The energy price. Multiply by 3.6e6 for a kWh."),
    _private("marginal_cost_per_request", "The planned cost of one more request now."),
    # Coincident peaks
    _open("grid_peak_chance_ratio", "The forecast chance of a coincident peak in this slot."),
    _open(
        "grid_peak_ahead_chance_ratio",
        "The higher of today's and tomorrow's coincident peak chances.",
        "charge",
    ),
    _open("grid_peak_ahead_start_timestamp_seconds", "When the likely peak hours begin.", "charge"),
    _open("grid_peak_ahead_end_timestamp_seconds", "When the likely peak hours end.", "charge"),
    _private(
        "cycle_coincident_charge", "The cycle's charge on the highest coincident peaks so far.", "charge"
    ),
    # Demand response
    _open("paid_event_running", "1 while a paid event is under way."),
    _private("paid_event_start_timestamp_seconds", "When the running or next paid event begins."),
    _private("paid_event_end_timestamp_seconds", "When it ends."),
    _open("last_event_end_timestamp_seconds", "When the latest settled event ends.", "contract"),
    _open("last_event_baseline_watts", "That event's baseline.", "contract"),
    _open("last_event_cut_watts", "Its cut so far.", "contract"),
    _open("last_event_over_firm_watts", "How far its highest slot passed the firm level.", "contract"),
    _private("last_event_payment", "Its payment so far, less any penalty.", "contract"),
    _private("cycle_event_payment", "The cycle's demand-response payments so far, less penalties."),
    _private("cycle_event_unmanaged_payment", "The part of that which is no saving."),
    _private("cycle_event_baseline_cost", "The payment lost by lowering events' baselines."),
    _open("events_refused", "Events that the source lists and upmrd refuses.", "source"),
    # Pools
    _open("pool_info", "Always 1. The pool's work is counted in this unit.", "pool", "unit"),
    _open("pool_machines", "The fewest of the pool's machines to keep on.", "pool"),
    _open("pool_ceiling_requests", "The pool's ceiling.", "pool"),
    _open("pool_release_requests", "The pool's held work to run before new work.", "pool"),
    _open("pool_power_watts", "Forecast power of the pool's machines.", "pool"),
    _open("pool_backlog_requests", "The pool's work waiting at the slot's start.", "pool"),
    _open("pool_cycle_late_requests", "The pool's work that has missed its deadline.", "pool"),
    # Solar and carbon
    _open("schedule_solar_watts", "Forecast solar power."),
    _open("booked_solar_watts", "The last booked slot's metered or estimated solar power."),
    _open("carbon_grams_per_joule", "The forecast carbon intensity. Multiply by 3.6e6 for a kWh."),
    _open("cycle_carbon_grams", "Carbon of the energy drawn so far in the cycle."),
    _open("cycle_baseline_carbon_grams", "The same for the estimated baseline."),
    _open("plan_carbon_grams", "The whole cycle's carbon if the forecast is exact."),
    # The last booked slot
    _open("data_age_seconds", "Time since the last booked slot ended."),
    _open("booked_power_watts", "The last booked slot's metered or estimated grid power."),
    _open("booked_baseline_power_watts", "The last booked slot's estimated baseline grid power."),
    _open("booked_late_requests", "Work found late in the last booked slot."),
    _open("site_not_following", "1 if the last day with conclusive readings shows decisions not followed."),
    _open("cap_missed_watts", "The largest power cap miss found in the last day, or 0."),
    _open("cap_at_risk_watts", "The most by which the forecast passes a coming or running power cap, or 0."),
    _open("battery_level_joules", "Energy stored at the end of the last booked slot."),
    _open(
        "forecast_error_ratio", "Absolute error over actual value, weighted towards the last day.", "forecast"
    ),
    # The cycle's plan and offer
    _open("cycle_start_timestamp_seconds", "When the billing cycle began."),
    _open("cycle_end_timestamp_seconds", "When the billing cycle ends."),
    _open("plan_available", "1 if this cycle has a plan."),
    _open("plan_timestamp_seconds", "When the plan was made."),
    _open("plan_gap_ratio", "The most that another offer of this policy could save, as a share of cost."),
    _open("plan_peak_watts", "The plan's highest grid power."),
    _open("load_generated", "1 if the plan was made from generated load."),
    _open("offer_info", "Always 1.", "policy"),
    _open("reward_factor", "The logarithmic reward's factor. Absent for a menu."),
    _open("offer_max_deadline_seconds", "The longest deadline on the rate card."),
    _private("plan_saving", "The whole cycle's saving if the forecast is exact."),
    _private("plan_expected_saving", "The saving expected in practice: `low`, `mean` or `high`.", "estimate"),
    # The cycle so far
    _open("cycle_peak_watts", "The highest grid power, with any from before upmrd began or not yet booked."),
    _open("cycle_demand_peak_watts", "The peak within each demand charge's hours.", "charge"),
    _open("cycle_late_requests", "Work that has missed its deadline."),
    _open("cycle_dropped_requests", "Work that arrived but never ran, as if cancelled."),
    _open("cycle_fallback_slots", "Slots run on the fallback, or while upmrd was stopped."),
    _private("cycle_saving", "The cycle's saving so far against the baseline."),
    _private("cycle_saving_estimated", "1 if the saving is partly estimated."),
    _private("cycle_bill", "The cycle's power bill so far."),
    _private("cycle_reward", "The rewards that tenants have earned this cycle."),
    # Tenants
    _open("tenants", "Tenants in the configuration."),
    _private("tenants_omitted", "Tenants without series, because of daemon.tenant_series_limit."),
    _private(
        "tenant_deadline_seconds",
        "The tenant's deadline in the last booked slot, or else in the plan.",
        "tenant",
    ),
    _private("tenant_reward_per_unit", "The tenant's reward per unit.", "tenant"),
    _private("tenant_limit_machines", "The most machines that the tenant may use now.", "tenant"),
    _private(
        "tenant_oldest_due_timestamp_seconds", "When the tenant's oldest waiting work is due.", "tenant"
    ),
    _private("tenant_cycle_requests", "The tenant's work this cycle.", "tenant"),
    _private(
        "tenant_cycle_held_requests", "The tenant's held work this cycle, under `pay_when_held`.", "tenant"
    ),
    _private("tenant_cycle_reward", "The tenant's reward this cycle.", "tenant"),
    _private("tenant_cycle_late_requests", "The tenant's late work this cycle.", "tenant"),
    _private("tenant_backlog_requests", "The tenant's backlog after the last booked slot.", "tenant"),
    # Health
    _open("info", "Always 1. Money is in this currency.", "version", "currency"),
    _open("store_up", "1 if this scrape could read the state."),
    _open("source_up", "1 if the source's last call gave the data needed.", "source"),
    _open("source_duration_seconds", "How long the source's last call took.", "source"),
    _open("job_last_success_timestamp_seconds", "When an update last fully succeeded."),
    _open("job_duration_seconds", "How long the last update took."),
    _open("job_failing", "1 if the task failed in the last update.", "task"),
    _counter("job_failures_total", "Updates in which the task failed.", "task"),
    _open("dispatch_failing", "1 if the dispatcher's last round failed."),
    _open("dispatch_duration_seconds", "How long the dispatcher's last round took."),
    _open("revision_waiting", "1 if a large revision of the books is waiting for the operator."),
    _open("load_unseen", "1 if some tenant's load has stopped, or hides its waiting work."),
    _open("shadow_mode", "1 in shadow mode, where figures are simulated."),
    _open("config_last_reload_successful", "0 if the last reload was rejected."),
    _open("config_restart_needed", "1 if a reloaded setting needs a restart."),
    _open("exporter_up", "0 if the exporter's last attempt failed.", "exporter"),
    _open("exporter_pending_events", "Events waiting for the exporter.", "exporter"),
    _counter("exporter_deliveries_total", "Events delivered.", "exporter"),
    _counter("exporter_failures_total", "Failed delivery attempts.", "exporter"),
)

METRICS = {metric.name: metric for metric in _CATALOGUE}
