"""Every metric's name, type, labels and meaning. A test holds docs/metrics.md to them."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Metric:
    """A `private` one shows a tenant or money, and is left out for a scraper without a token."""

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


SECTIONS: dict[str, tuple[Metric, ...]] = {
    "The current slot": (
        _open("decision_available", "1 if there is a decision for now."),
        _open("slot_start_timestamp_seconds", "When the decision's slot began."),
        _open("slot_end_timestamp_seconds", "When the decision's slot ends."),
        _open("fallback_mode", "1 if the decision is the safe fallback, which defers nothing."),
        _open("paused", "1 if that is because the operator has let everything run."),
        _open("schedule_machines", "The fewest machines to keep on."),
        _open("schedule_ceiling_requests", "Work that can wait runs until the slot's total reaches this."),
        _open(
            "schedule_release_requests", "Held work that runs before new work, where only held work is paid."
        ),
        _open("schedule_ceiling_watts", "Grid power with work at the ceiling."),
        _open("schedule_battery_watts", "The battery's setpoint, positive when charging."),
        _open("schedule_power_watts", "Forecast grid power."),
        _open("power_cap_watts", "The cap of a demand-response event, while one is in force."),
        _open("expected_requests", "Work forecast to arrive in the slot."),
        _open("backlog_requests", "Work waiting at the slot's start."),
        _open("held_jobs", "Jobs that a scheduler is holding for upmrd."),
        _open("at_risk_requests", "Work forecast to miss its deadline."),
        _open("outlook_peak_watts", "The highest forecast grid power in the cycle's next six hours."),
        _open(
            "demand_outlook_watts", "The same in a demand window of `all` or `some` hours.", "charge", "hours"
        ),
        _open(
            "demand_allowed_watts",
            "The highest of its peak so far, planned peak and floor.",
            "charge",
            "hours",
        ),
        _private("energy_price_per_joule", "The price of energy. Multiply by 3.6e6 for a kWh."),
        _private("marginal_cost_per_request", "The cost of one more request now, in the cycle's plan."),
    ),
    "The grid's peaks": (
        _open("grid_peak_chance_ratio", "The forecast chance that the current slot holds one."),
        _open("grid_peak_ahead_chance_ratio", "The same for the likelier of today and tomorrow.", "charge"),
        _open("grid_peak_ahead_start_timestamp_seconds", "When that day's likely hours begin.", "charge"),
        _open("grid_peak_ahead_end_timestamp_seconds", "When they end.", "charge"),
        _private("cycle_coincident_charge", "The cycle's charge on the highest so far, in money.", "charge"),
    ),
    "The last booked slot": (
        _open("data_age_seconds", "Time since that slot ended. It passes one slot when data is overdue."),
        _open("booked_power_watts", "Its grid power: metered, or else estimated."),
        _open("booked_baseline_power_watts", "Its estimated grid power without deferral or battery."),
        _open("booked_late_requests", "Work that was found late in it."),
        _open(
            "site_not_following", "1 if decisions were not followed on the last day whose readings can tell."
        ),
        _open("cap_missed_watts", "The most by which a cap was found missed in the last day, or 0."),
        _open("battery_level_joules", "Energy stored at its end."),
        _open("forecast_error_ratio", "Absolute error over actual value, fading over a day.", "forecast"),
    ),
    "The cycle's plan and offer": (
        _open("cycle_start_timestamp_seconds", "When the billing cycle began."),
        _open("cycle_end_timestamp_seconds", "When the billing cycle ends."),
        _open("plan_available", "1 if this cycle has a plan."),
        _open("plan_timestamp_seconds", "When the plan was made."),
        _open("plan_gap_ratio", "No offer of this policy is cheaper by more than this share of the cost."),
        _open("plan_peak_watts", "The plan's highest grid power."),
        _open("load_generated", "1 if the plan was made from generated load."),
        _open("offer_info", "Always 1.", "policy"),
        _open("reward_factor", "The factor of the logarithmic reward. A menu has none."),
        _open("offer_max_deadline_seconds", "The longest deadline on the rate card."),
        _private("plan_saving", "The net saving planned for the whole cycle, in money."),
        _private(
            "plan_expected_saving", "What control should keep of it: `low`, `mean` or `high`.", "estimate"
        ),
    ),
    "The cycle so far": (
        _open("cycle_peak_watts", "The highest grid power, with any peak set before upmrd began."),
        _open("cycle_demand_peak_watts", "The peak within each demand charge's window.", "charge"),
        _open("cycle_late_requests", "Work that has missed its deadline."),
        _open("cycle_dropped_requests", "Work that arrived and never ran, as if cancelled."),
        _open("cycle_fallback_slots", "Slots run on the fallback, or while upmrd was stopped."),
        _private("cycle_saving", "The net saving against doing nothing, in money."),
        _private("cycle_saving_estimated", "1 if the saving rests on anything that was not measured."),
        _private("cycle_bill", "The power bill, in money."),
        _private("cycle_reward", "What tenants have earned, in money."),
    ),
    "Tenants": (
        _open("tenants", "Tenants in the configuration."),
        _private("tenants_omitted", "Tenants without series, because of daemon.tenant_series_limit."),
        _private(
            "tenant_deadline_seconds", "Its deadline in the last booked slot, or in the plan.", "tenant"
        ),
        _private("tenant_reward_per_unit", "What that deadline earns for each unit, in money.", "tenant"),
        _private("tenant_limit_machines", "The most machines that its work may use now.", "tenant"),
        _private("tenant_oldest_due_timestamp_seconds", "When its oldest waiting work is due.", "tenant"),
        _private("tenant_cycle_requests", "Its work so far in the cycle.", "tenant"),
        _private("tenant_cycle_held_requests", "The part that was held, where only that is paid.", "tenant"),
        _private("tenant_cycle_reward", "What it has earned so far in the cycle, in money.", "tenant"),
        _private("tenant_cycle_late_requests", "Its late work so far in the cycle.", "tenant"),
        _private("tenant_backlog_requests", "Its work waiting after the last booked slot.", "tenant"),
    ),
    "Health": (
        _open("info", "Always 1. Money is in this currency.", "version", "currency"),
        _open("store_up", "1 if the state could be read for this scrape."),
        _open("source_up", "1 if the source's last call gave the data needed.", "source"),
        _open("source_duration_seconds", "How long that call took.", "source"),
        _open("job_last_success_timestamp_seconds", "When the job last ran with no task failing."),
        _open("job_duration_seconds", "How long the job's last run took."),
        _open("job_failing", "1 if the task failed in the job's last run.", "task"),
        _counter("job_failures_total", "Runs in which the task failed.", "task"),
        _open("dispatch_failing", "1 if the last round with a scheduler failed."),
        _open("dispatch_duration_seconds", "How long that round took."),
        _open("shadow_mode", "1 if every figure is only what would have happened."),
        _open("config_last_reload_successful", "0 if the last reload was rejected."),
        _open("config_restart_needed", "1 if a reloaded setting takes effect only on a restart."),
        _open("exporter_up", "0 if the exporter's last attempt failed.", "exporter"),
        _open("exporter_pending_events", "Events waiting for the exporter.", "exporter"),
        _counter("exporter_deliveries_total", "Events delivered.", "exporter"),
        _counter("exporter_failures_total", "Attempts that failed.", "exporter"),
    ),
}

METRICS = {metric.name: metric for section in SECTIONS.values() for metric in section}
