# `critical` needs someone now, `warning` the same day, and `info` is for the record.
groups:
  - name: upmrd
    rules:
      - alert: UpmrdDown
        expr: up{job="upmrd"} == 0 or absent(up{job="upmrd"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot scrape upmrd.
          action: Read the target's error in Prometheus; 401 means a wrong token. If upmrd has stopped, read its log, and let all work run until it is back.

      - alert: UpmrdStoreUnreadable
        expr: upmrd_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: upmrd cannot read its state.
          action: Check the free space and owner of the state folder. If the log says that the file is damaged, stop upmrd and restore a backup.

      # A solve may take ten minutes by default.
      - alert: UpmrdNoPlan
        expr: upmrd_plan_available == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: This billing cycle has no plan.
          action: Read the cause at /readyz, and run `upmrd check`. upmrd retries by itself once the cause is gone.

      - alert: UpmrdNoDecision
        expr: upmrd_decision_available == 0 and upmrd_plan_available == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The current slot has no ceiling or machine count.
          action: Let all work run. Read the log, check the host's clock and processor load, and restart upmrd if its job is stuck.

      - alert: UpmrdWorkLate
        # The first part covers a cycle's last slot, and the second several slots booked at once.
        expr: upmrd_booked_late_requests >= 1 or delta(upmrd_cycle_late_requests[30m]) >= 1
        labels: {severity: critical}
        annotations:
          summary: Work has missed its deadline.
          action: Find whose in upmrd_tenant_cycle_late_requests. Check that your scheduler runs due work whatever the ceiling, and that the fleet is as large as site.machines says.

      - alert: UpmrdWorkAtRisk
        expr: upmrd_at_risk_requests >= 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value | humanize }} requests are forecast to miss their deadline.'
          action: Add machines, then raise site.machines and reload; or lift the grid limit or power cap that holds work back.

      - alert: UpmrdSourceDown
        expr: upmrd_source_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The source {{ $labels.source }} is failing or has no fresh data.
          action: Read its error at /readyz, and try it with `upmrd check`. Meanwhile missing prices and readings are estimated, and missing load leads to fallback mode.

      - alert: UpmrdDataStale
        expr: upmrd_data_age_seconds > 2 * (upmrd_slot_end_timestamp_seconds - upmrd_slot_start_timestamp_seconds) + 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The books are {{ $value | humanizeDuration }} behind.
          action: Check whatever feeds the workload and measured sources. The books catch up when data arrives.

      - alert: UpmrdFallback
        expr: upmrd_fallback_mode == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: upmrd is in fallback mode, so nothing is deferred and the peak is unguarded.
          action: Read `reason` at /api/v1/decision. Restore the load's source, or raise solver.timeout_seconds. Deadlines are still kept.

      # Running at the peak is what upmrd aims for, so only going beyond it, and beyond the plan's, is news.
      - alert: UpmrdNewPeakAhead
        expr: >-
          upmrd_outlook_peak_watts > 1.02 * upmrd_cycle_peak_watts
          and upmrd_outlook_peak_watts > 1.02 * upmrd_plan_peak_watts
          and ignoring (charge) upmrd_cycle_demand_peak_watts
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Power is forecast to reach {{ $value | humanize }}W within six hours, a new peak above the plan's.
          action: See the coming schedule for when. Shed other load then, or ask large tenants for longer deadlines; otherwise the demand charge rises.

      - alert: UpmrdWindowPeakAhead
        expr: upmrd_demand_outlook_watts{hours="some"} > 1.02 * upmrd_demand_allowed_watts
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'Power in the window of {{ $labels.charge }} is forecast to reach {{ $value | humanize }}W, a new peak for it.'
          action: Read when at /readyz. Shed other load then, or ask large tenants for longer deadlines; otherwise that demand charge rises.

      - alert: UpmrdGridPeakLikely
        expr: upmrd_grid_peak_ahead_chance_ratio >= 0.1
        for: 2m
        labels: {severity: info}
        annotations:
          summary: 'The grid may set a billed peak today or tomorrow. The forecast chance is {{ $value | humanizePercentage }} ({{ $labels.charge }}).'
          action: See the page for when. upmrd holds what work it can; shed other load then, and put off tests and maintenance.

      - alert: UpmrdCapMissed
        expr: upmrd_cap_missed_watts > 0
        labels: {severity: critical}
        annotations:
          summary: A power cap was missed by {{ $value | humanize }}W.
          action: Find the event with `upmrd event list --all`. If it is still running, shed load. Check that decisions are carried out, and tell your demand-response provider.

      - alert: UpmrdNotFollowing
        expr: upmrd_site_not_following == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The site is not following decisions, so rewards are being paid for nothing.
          action: Check whatever holds work to the ceiling. If it does, the meter moves less than the model says; correct idle_kw and peak_kw.

      - alert: UpmrdForecastErrorHigh
        expr: upmrd_forecast_error_ratio{forecast="load"} > 0.25 or upmrd_forecast_error_ratio{forecast="price"} > 0.5
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.forecast }} forecast is off by {{ $value | humanizePercentage }}.
          action: Look for a changed unit, query or tenant, or too short a history. Expect a smaller saving until the forecast has caught up.

      - alert: UpmrdJobFailing
        expr: upmrd_job_failing == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The task "{{ $labels.task }}" keeps failing.
          action: Read its error at /readyz. For `store`, free some disk space; for `worker`, check memory and solver.timeout_seconds.

      - alert: UpmrdDispatchFailing
        expr: upmrd_dispatch_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: upmrd cannot hold jobs, so nothing is saved and no cap is kept.
          action: Read the error at /readyz, and run `upmrd check`. The scheduler lets held jobs go once the lease runs out.

      - alert: UpmrdExporterFailing
        expr: upmrd_exporter_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The exporter {{ $labels.exporter }} cannot deliver.
          action: Read its error at /readyz and mend the receiver, which is without the current decision. upmrd retries by itself.

      - alert: UpmrdReloadRejected
        expr: upmrd_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A new configuration was rejected, and the old one runs on.
          action: Run `upmrd check`, correct the file and reload. Until then a restart would fail.

      - alert: UpmrdLoadGenerated
        expr: upmrd_load_generated == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: The plan rests on generated load, so its figures say nothing about your site.
          action: Set workload.source to your own data, and start again with an empty state folder.
