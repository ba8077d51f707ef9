# promtool test rules alerts_test.yml
# Each case is quiet at first and then fires, and never for an instance other than `bad`.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  # A failing scrape fires, a restart does not.
  - interval: 1m
    input_series:
      - {series: 'up{instance="bad", job="upmrd"}', values: 0x30}
      - {series: 'up{instance="good", job="upmrd"}', values: 1 0 0 1x27}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdDown", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdDown", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdDown", alertstate="firing", severity="critical", instance="bad", job="upmrd"}'
            value: 1

  # A missing Prometheus job fires.
  - interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 1x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdDown", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdDown", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdDown", alertstate="firing", severity="critical", job="upmrd"}'
            value: 1

  # An unreadable store fires.
  - interval: 1m
    input_series:
      - {series: 'upmrd_store_up{instance="bad"}', values: 0x30}
      - {series: 'upmrd_store_up{instance="good"}', values: 1x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdStoreUnreadable", alertstate="firing"}', eval_time: 1m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdStoreUnreadable", alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdStoreUnreadable", alertstate="firing", severity="critical", instance="bad"}'
            value: 1

  # No plan fires, a long solve does not.
  - interval: 1m
    input_series:
      - {series: 'upmrd_plan_available{instance="bad"}', values: 0x30}
      - {series: 'upmrd_plan_available{instance="good"}', values: 0x10 1x19}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdNoPlan", alertstate="firing"}', eval_time: 12m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdNoPlan", alertstate="firing"}
        eval_time: 16m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdNoPlan", alertstate="firing", severity="critical", instance="bad"}'
            value: 1

  # No decision fires only once there is a plan.
  - interval: 1m
    input_series:
      - {series: 'upmrd_decision_available{instance="bad"}', values: 0x30}
      - {series: 'upmrd_decision_available{instance="good"}', values: 0x30}
      - {series: 'upmrd_plan_available{instance="bad"}', values: 1x30}
      - {series: 'upmrd_plan_available{instance="good"}', values: 0x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdNoDecision", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdNoDecision", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdNoDecision", alertstate="firing", severity="critical", instance="bad"}'
            value: 1

  # Late work in a cycle's last slot fires, rounding noise does not.
  - interval: 1m
    input_series:
      - {series: 'upmrd_booked_late_requests{instance="bad"}', values: 0x4 500x25}
      - {series: 'upmrd_booked_late_requests{instance="good"}', values: 0.001x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdWorkLate", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdWorkLate", alertstate="firing"}
        eval_time: 5m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdWorkLate", alertstate="firing", severity="critical", instance="bad"}'
            value: 1

  # New late work fires, old late work and a new cycle do not.
  - interval: 1m
    input_series:
      - {series: 'upmrd_cycle_late_requests{instance="bad"}', values: 20x4 90x25}
      - {series: 'upmrd_cycle_late_requests{instance="good"}', values: 20x4 0x25}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdWorkLate", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdWorkLate", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdWorkLate", alertstate="firing", severity="critical", instance="bad"}'
            value: 1

  # Work at risk fires.
  - interval: 1m
    input_series:
      - {series: 'upmrd_at_risk_requests{instance="bad"}', values: 1200x30}
      - {series: 'upmrd_at_risk_requests{instance="good"}', values: 0x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdWorkAtRisk", alertstate="firing"}', eval_time: 1m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdWorkAtRisk", alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdWorkAtRisk", alertstate="firing", severity="warning", instance="bad"}'
            value: 1

  # A source that stays down fires, one that recovers does not.
  - interval: 1m
    input_series:
      - {series: 'upmrd_source_up{instance="bad", source="ameren"}', values: 0x30}
      - {series: 'upmrd_source_up{instance="good", source="ameren"}', values: 0x9 1x20}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdSourceDown", alertstate="firing"}', eval_time: 14m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdSourceDown", alertstate="firing"}
        eval_time: 16m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdSourceDown", alertstate="firing", severity="warning", instance="bad", source="ameren"}'
            value: 1

  # Stale data goes by the slot's length.
  - interval: 1m
    input_series:
      - {series: 'upmrd_data_age_seconds{instance="bad"}', values: 6000+60x30}
      - {series: 'upmrd_data_age_seconds{instance="good"}', values: 6000+60x30}
      - {series: 'upmrd_slot_start_timestamp_seconds{instance="bad"}', values: 0x30}
      - {series: 'upmrd_slot_start_timestamp_seconds{instance="good"}', values: 0x30}
      - {series: 'upmrd_slot_end_timestamp_seconds{instance="bad"}', values: 900x30}
      - {series: 'upmrd_slot_end_timestamp_seconds{instance="good"}', values: 3600x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdDataStale", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdDataStale", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdDataStale", alertstate="firing", severity="warning", instance="bad"}'
            value: 1

  # A lasting fallback fires, a brief one does not.
  - interval: 1m
    input_series:
      - {series: 'upmrd_fallback_mode{instance="bad"}', values: 1x30}
      - {series: 'upmrd_fallback_mode{instance="good"}', values: 1x4 0x25}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdFallback", alertstate="firing"}', eval_time: 9m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdFallback", alertstate="firing"}
        eval_time: 11m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdFallback", alertstate="firing", severity="warning", instance="bad"}'
            value: 1

  # A new peak fires, unless it is planned, already set or not charged for.
  - interval: 1m
    input_series:
      - {series: 'upmrd_outlook_peak_watts{instance="bad"}', values: 30000000x30}
      - {series: 'upmrd_cycle_peak_watts{instance="bad"}', values: 25000000x30}
      - {series: 'upmrd_plan_peak_watts{instance="bad"}', values: 26000000x30}
      - {series: 'upmrd_outlook_peak_watts{instance="planned"}', values: 30000000x30}
      - {series: 'upmrd_cycle_peak_watts{instance="planned"}', values: 25000000x30}
      - {series: 'upmrd_plan_peak_watts{instance="planned"}', values: 30000000x30}
      - {series: 'upmrd_outlook_peak_watts{instance="set"}', values: 30000000x30}
      - {series: 'upmrd_cycle_peak_watts{instance="set"}', values: 30000000x30}
      - {series: 'upmrd_plan_peak_watts{instance="set"}', values: 26000000x30}
      - {series: 'upmrd_outlook_peak_watts{instance="uncharged"}', values: 30000000x30}
      - {series: 'upmrd_cycle_peak_watts{instance="uncharged"}', values: 25000000x30}
      - {series: 'upmrd_plan_peak_watts{instance="uncharged"}', values: 26000000x30}
      - {series: 'upmrd_cycle_demand_peak_watts{instance="bad", charge="day"}', values: 25000000x30}
      - {series: 'upmrd_cycle_demand_peak_watts{instance="bad", charge="night"}', values: 25000000x30}
      - {series: 'upmrd_cycle_demand_peak_watts{instance="planned", charge="day"}', values: 25000000x30}
      - {series: 'upmrd_cycle_demand_peak_watts{instance="set", charge="day"}', values: 25000000x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdNewPeakAhead", alertstate="firing"}', eval_time: 1m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdNewPeakAhead", alertstate="firing"}
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdNewPeakAhead", alertstate="firing", severity="warning", instance="bad"}'
            value: 1

  # Prices may be further out than load.
  - interval: 1m
    input_series:
      - {series: 'upmrd_forecast_error_ratio{instance="bad", forecast="load"}', values: 0.3x400}
      - {series: 'upmrd_forecast_error_ratio{instance="bad", forecast="price"}', values: 0.6x400}
      - {series: 'upmrd_forecast_error_ratio{instance="good", forecast="load"}', values: 0.1x400}
      - {series: 'upmrd_forecast_error_ratio{instance="good", forecast="price"}', values: 0.3x400}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdForecastErrorHigh", alertstate="firing"}', eval_time: 5h, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdForecastErrorHigh", alertstate="firing"}
        eval_time: 6h1m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdForecastErrorHigh", alertstate="firing", severity="warning", instance="bad", forecast="load"}'
            value: 1
          - labels: 'ALERTS{alertname="UpmrdForecastErrorHigh", alertstate="firing", severity="warning", instance="bad", forecast="price"}'
            value: 1

  # A task that keeps failing fires.
  - interval: 1m
    input_series:
      - {series: 'upmrd_job_failing{instance="bad", task="store"}', values: 1x40}
      - {series: 'upmrd_job_failing{instance="good", task="store"}', values: 1x9 0x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdJobFailing", alertstate="firing"}', eval_time: 29m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdJobFailing", alertstate="firing"}
        eval_time: 31m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdJobFailing", alertstate="firing", severity="warning", instance="bad", task="store"}'
            value: 1

  # An exporter that keeps failing fires.
  - interval: 1m
    input_series:
      - {series: 'upmrd_exporter_up{instance="bad", exporter="webhook"}', values: 0x30}
      - {series: 'upmrd_exporter_up{instance="good", exporter="webhook"}', values: 0x3 1x26}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdExporterFailing", alertstate="firing"}', eval_time: 9m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdExporterFailing", alertstate="firing"}
        eval_time: 11m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdExporterFailing", alertstate="firing", severity="warning", instance="bad", exporter="webhook"}'
            value: 1

  # A rejected reload fires unless it is put right.
  - interval: 1m
    input_series:
      - {series: 'upmrd_config_last_reload_successful{instance="bad"}', values: 0x30}
      - {series: 'upmrd_config_last_reload_successful{instance="good"}', values: 0x2 1x27}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdReloadRejected", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdReloadRejected", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdReloadRejected", alertstate="firing", severity="warning", instance="bad"}'
            value: 1

  # Generated load fires.
  - interval: 1m
    input_series:
      - {series: 'upmrd_load_generated{instance="bad"}', values: 1x70}
      - {series: 'upmrd_load_generated{instance="good"}', values: 0x70}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdLoadGenerated", alertstate="firing"}', eval_time: 59m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdLoadGenerated", alertstate="firing"}
        eval_time: 61m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdLoadGenerated", alertstate="firing", severity="info", instance="bad"}'
            value: 1

  # A window's own new peak fires. Running at it does not, nor does the overall peak.
  - interval: 1m
    input_series:
      - {series: 'upmrd_demand_outlook_watts{instance="bad", charge="peak", hours="some"}', values: 100x4 110x10}
      - {series: 'upmrd_demand_allowed_watts{instance="bad", charge="peak", hours="some"}', values: 100x15}
      - {series: 'upmrd_demand_outlook_watts{instance="good", charge="peak", hours="some"}', values: 101x15}
      - {series: 'upmrd_demand_allowed_watts{instance="good", charge="peak", hours="some"}', values: 100x15}
      - {series: 'upmrd_demand_outlook_watts{instance="good", charge="peak", hours="all"}', values: 110x15}
      - {series: 'upmrd_demand_allowed_watts{instance="good", charge="peak", hours="all"}', values: 100x15}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdWindowPeakAhead", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdWindowPeakAhead", alertstate="firing"}
        eval_time: 8m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdWindowPeakAhead", alertstate="firing", severity="warning", instance="bad", charge="peak", hours="some"}'
            value: 1

  # A fair chance of a coincident peak fires, a slight one does not.
  - interval: 1m
    input_series:
      - {series: 'upmrd_grid_peak_ahead_chance_ratio{instance="bad", charge="4cp"}', values: 0.02x4 0.3x10}
      - {series: 'upmrd_grid_peak_ahead_chance_ratio{instance="good", charge="4cp"}', values: 0.05x15}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdGridPeakLikely", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdGridPeakLikely", alertstate="firing"}
        eval_time: 8m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdGridPeakLikely", alertstate="firing", severity="info", instance="bad", charge="4cp"}'
            value: 1

  # A missed cap fires at once.
  - interval: 1m
    input_series:
      - {series: 'upmrd_cap_missed_watts{instance="bad"}', values: 0x4 900x10}
      - {series: 'upmrd_cap_missed_watts{instance="good"}', values: 0x15}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdCapMissed", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdCapMissed", alertstate="firing"}
        eval_time: 5m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdCapMissed", alertstate="firing", severity="critical", instance="bad"}'
            value: 1

  # A cap that the forecast breaks fires, unless the next decision mends that.
  - interval: 1m
    input_series:
      - {series: 'upmrd_cap_at_risk_watts{instance="bad"}', values: 0x4 9000x10}
      - {series: 'upmrd_cap_at_risk_watts{instance="good"}', values: 0x5 9000 0x8}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdCapAtRisk", alertstate="firing"}', eval_time: 6m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdCapAtRisk", alertstate="firing"}
        eval_time: 7m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdCapAtRisk", alertstate="firing", severity="critical", instance="bad"}'
            value: 1

  # A paid event fires from a day ahead.
  - interval: 1m
    input_series:
      - {series: 'upmrd_paid_event_start_timestamp_seconds{instance="bad"}', values: 86700x15}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdPaidEventAhead", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdPaidEventAhead", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdPaidEventAhead", alertstate="firing", severity="info", instance="bad"}'
            value: 1

  # A firm level that was passed fires until a day after its event.
  - interval: 1m
    input_series:
      - {series: 'upmrd_last_event_over_firm_watts{instance="bad", contract="dr"}', values: 900x1500}
      - {series: 'upmrd_last_event_over_firm_watts{instance="good", contract="dr"}', values: 0x1500}
      - {series: 'upmrd_last_event_end_timestamp_seconds{instance="bad", contract="dr"}', values: 600x1500}
      - {series: 'upmrd_last_event_end_timestamp_seconds{instance="good", contract="dr"}', values: 600x1500}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdFirmLevelMissed", alertstate="firing"}', eval_time: 1460m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdFirmLevelMissed", alertstate="firing"}
        eval_time: 5m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdFirmLevelMissed", alertstate="firing", severity="critical", instance="bad", contract="dr"}'
            value: 1

  # So does an event with no cut.
  - interval: 1m
    input_series:
      - {series: 'upmrd_last_event_cut_watts{instance="bad", contract="dr"}', values: 0x1500}
      - {series: 'upmrd_last_event_cut_watts{instance="good", contract="dr"}', values: 900x1500}
      - {series: 'upmrd_last_event_end_timestamp_seconds{instance="bad", contract="dr"}', values: 600x1500}
      - {series: 'upmrd_last_event_end_timestamp_seconds{instance="good", contract="dr"}', values: 600x1500}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdEventEarnedNothing", alertstate="firing"}', eval_time: 1460m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdEventEarnedNothing", alertstate="firing"}
        eval_time: 5m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdEventEarnedNothing", alertstate="firing", severity="warning", instance="bad", contract="dr"}'
            value: 1

  # A refused event fires at once.
  - interval: 1m
    input_series:
      - {series: 'upmrd_events_refused{instance="bad", source="openadr"}', values: 0x4 1x10}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdEventRefused", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdEventRefused", alertstate="firing"}
        eval_time: 5m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdEventRefused", alertstate="firing", severity="critical", instance="bad", source="openadr"}'
            value: 1

  # A site that keeps ignoring decisions fires, one slot of doubt does not.
  - interval: 1m
    input_series:
      - {series: 'upmrd_site_not_following{instance="bad"}', values: 1x40}
      - {series: 'upmrd_site_not_following{instance="good"}', values: 1x15 0x25}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdNotFollowing", alertstate="firing"}', eval_time: 20m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdNotFollowing", alertstate="firing"}
        eval_time: 31m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdNotFollowing", alertstate="firing", severity="warning", instance="bad"}'
            value: 1

  # Rounds that keep failing fire, a scheduler's restart does not.
  - interval: 1m
    input_series:
      - {series: 'upmrd_dispatch_failing{instance="bad"}', values: 1x15}
      - {series: 'upmrd_dispatch_failing{instance="good"}', values: 1x2 0x13}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdDispatchFailing", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdDispatchFailing", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdDispatchFailing", alertstate="firing", severity="warning", instance="bad"}'
            value: 1

  - interval: 1m
    input_series:
      - {series: 'upmrd_load_unseen{instance="bad"}', values: 1x15}
      - {series: 'upmrd_load_unseen{instance="good"}', values: 1x2 0x13}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdLoadUnseen", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdLoadUnseen", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdLoadUnseen", alertstate="firing", severity="warning", instance="bad"}'
            value: 1

  - interval: 1m
    input_series:
      - {series: 'upmrd_revision_waiting{instance="bad"}', values: 1x15}
      - {series: 'upmrd_revision_waiting{instance="good"}', values: 1x2 0x13}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="UpmrdRevisionWaiting", alertstate="firing"}', eval_time: 4m, exp_samples: []}
      - expr: ALERTS{alertname="UpmrdRevisionWaiting", alertstate="firing"}
        eval_time: 6m
        exp_samples:
          - labels: 'ALERTS{alertname="UpmrdRevisionWaiting", alertstate="firing", severity="warning", instance="bad"}'
            value: 1
