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
          action: Read the target's error in Prometheus; 401 means a wrong token. If upmrd has stopped, read its log and let all work run meanwhile.

      - alert: UpmrdStoreUnreadable
        expr: upmrd_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: upmrd cannot read its state.
          action: Check the state directory's free space and owner. If the log reports damage, stop upmrd and restore a backup.

      # A solve may take ten minutes by default.
      - alert: UpmrdNoPlan
        expr: upmrd_plan_available == 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: This billing cycle has no plan.
          action: Read the cause at /readyz, and run `upmrd check`. upmrd retries automatically.

      - alert: UpmrdNoDecision
        expr: upmrd_decision_available == 0 and upmrd_plan_available == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The current slot has no decision.
          action: Let all work run. Check the log, the host's clock and its CPU load. Restart upmrd if an update is stuck.

      - alert: UpmrdWorkLate
        # The first part covers a cycle's last slot, and the second several slots booked at once.
        expr: upmrd_booked_late_requests >= 1 or delta(upmrd_cycle_late_requests[30m]) >= 1
        labels: {severity: critical}
        annotations:
          summary: Work has missed its deadline.
          action: Find the tenant in upmrd_tenant_cycle_late_requests. Check that your scheduler runs due work even above the ceiling, and that site.machines matches the fleet.

      - alert: UpmrdWorkAtRisk
        expr: upmrd_at_risk_requests >= 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value | humanize }} requests are forecast to miss their deadline.'
          action: Add machines, raise site.machines and reload. Or lift the grid limit or power cap that is holding work.

      - alert: UpmrdSourceDown
        expr: upmrd_source_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The source {{ $labels.source }} is failing or has no fresh data.
          action: Read its error at /readyz, and run `upmrd check`. Meanwhile upmrd estimates missing prices and readings, and falls back if load is missing.

      - alert: UpmrdDataStale
        expr: upmrd_data_age_seconds > 2 * (upmrd_slot_end_timestamp_seconds - upmrd_slot_start_timestamp_seconds) + 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The books are {{ $value | humanizeDuration }} behind.
          action: Check what feeds the workload and measured sources. The books catch up when data arrives.

      - alert: UpmrdFallback
        expr: upmrd_fallback_mode == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: upmrd is using the fallback, so it holds work only for a cap or to drain a backlog.
          action: Read `reason` at /api/v1/decision. Restore the load's source, or raise solver.timeout_seconds. Deadlines are still met.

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
          action: Find the time in the schedule. To avoid a higher demand charge, shed other load then or ask large tenants for longer deadlines.

      - alert: UpmrdWindowPeakAhead
        expr: upmrd_demand_outlook_watts{hours="some"} > 1.02 * upmrd_demand_allowed_watts
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: 'Power during the hours of {{ $labels.charge }} is forecast to reach {{ $value | humanize }}W, a new peak for that charge.'
          action: Find the time at /readyz. To avoid a higher demand charge, shed other load then or ask large tenants for longer deadlines.

      - alert: UpmrdGridPeakLikely
        expr: upmrd_grid_peak_ahead_chance_ratio >= 0.1
        for: 2m
        labels: {severity: info}
        annotations:
          summary: 'A coincident peak may come today or tomorrow. The forecast chance is {{ $value | humanizePercentage }} ({{ $labels.charge }}).'
          action: Find the time on upmrd's page. upmrd holds what it can. Shed other load then, and postpone tests and maintenance.

      - alert: UpmrdCapAtRisk
        expr: upmrd_cap_at_risk_watts > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The forecast passes a power cap by {{ $value | humanize }}W.
          action: Find the time on upmrd's page. Holding work will not be enough, so plan to shed other load. If upmrd is paused, resume it.

      - alert: UpmrdCapMissed
        expr: upmrd_cap_missed_watts > 0
        labels: {severity: critical}
        annotations:
          summary: A power cap was missed by {{ $value | humanize }}W.
          action: Find the event with `upmrd event list --all`. If it is still running, shed load. Check that the site follows decisions, and tell your demand-response provider.

      - alert: UpmrdPaidEventAhead
        expr: upmrd_paid_event_start_timestamp_seconds - time() < 86400
        labels: {severity: info}
        annotations:
          summary: A paid demand-response event is running, or starts within a day.
          action: Find the time on upmrd's page. upmrd cuts what pays. Shed other load then, and postpone tests and maintenance.

      - alert: UpmrdFirmLevelMissed
        expr: upmrd_last_event_over_firm_watts > 0 and time() - upmrd_last_event_end_timestamp_seconds < 86400
        labels: {severity: critical}
        annotations:
          summary: 'The firm level of {{ $labels.contract }} was passed by {{ $value | humanize }}W.'
          action: If the event is still running, shed load. See its penalty with `upmrd demand-response list --all`.

      - alert: UpmrdEventEarnedNothing
        expr: upmrd_last_event_cut_watts == 0 and time() - upmrd_last_event_end_timestamp_seconds < 86400
        labels: {severity: warning}
        annotations:
          summary: 'The site drew no less than its baseline in an event of {{ $labels.contract }}.'
          action: Read its workings with `upmrd demand-response show`. Check that tenants have deadlines, and that the site follows decisions.

      - alert: UpmrdEventRefused
        expr: upmrd_events_refused > 0
        labels: {severity: critical}
        annotations:
          summary: 'An event from {{ $labels.source }} is refused, and will not be followed.'
          action: Read the reason at /readyz. If the event is right, change the bounds in [[signals]] and reload, or enter it by hand.

      - alert: UpmrdNotFollowing
        expr: upmrd_site_not_following == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The site is not following decisions, so rewards are being paid for nothing.
          action: Check whatever enforces the ceiling. If that works, the model overstates the power moved, so correct idle_kw and peak_kw.

      - alert: UpmrdLoadUnseen
        expr: upmrd_load_unseen == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: upmrd cannot see some tenant's waiting work, and so does not hold it.
          action: Read which tenant and why at /readyz, and mend its series.

      - alert: UpmrdRevisionWaiting
        expr: upmrd_revision_waiting == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A source now gives very different readings from those that were booked.
          action: Run `upmrd revision`. Mend the source and reload, or accept or reject the revision.

      - alert: UpmrdForecastErrorHigh
        expr: upmrd_forecast_error_ratio{forecast="load"} > 0.25 or upmrd_forecast_error_ratio{forecast="price"} > 0.5
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.forecast }} forecast is off by {{ $value | humanizePercentage }}.
          action: Look for a changed unit, query or tenant, or too short a history. Expect smaller savings until the forecast adapts.

      - alert: UpmrdJobFailing
        expr: upmrd_job_failing == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The update's task "{{ $labels.task }}" keeps failing.
          action: Read its error at /readyz. For `store`, free disk space. For `worker`, check memory and solver.timeout_seconds.

      - alert: UpmrdDispatchFailing
        expr: upmrd_dispatch_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: upmrd cannot hold jobs, so it saves nothing and cannot meet a power cap.
          action: Read the error at /readyz, and run `upmrd check`. Held jobs run once the lease has ended, within control.lease_seconds.

      - alert: UpmrdExporterFailing
        expr: upmrd_exporter_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The exporter {{ $labels.exporter }} cannot deliver.
          action: Read its error at /readyz and fix the receiver, which lacks the current decision. upmrd retries automatically.

      - alert: UpmrdReloadRejected
        expr: upmrd_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: upmrd rejected a new configuration, and is still using the old one.
          action: Run `upmrd check`, correct the file and reload. Until then a restart would fail.

      - alert: UpmrdLoadGenerated
        expr: upmrd_load_generated == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: The plan uses generated load, so its figures say nothing about your site.
          action: Set workload.source to your own data, and restart with an empty state directory.
