"""Readings in, books out: the backlog, the baseline, each cycle's summary and tenants' statements."""
