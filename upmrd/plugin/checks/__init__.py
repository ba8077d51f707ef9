"""Checks on what plugins return. upmrd runs them on every call, and the test kit does too."""

from upmrd.plugin.checks.charges import checked_charges
from upmrd.plugin.checks.records import checked_events, checked_forecast, checked_jobs, checked_load
from upmrd.plugin.checks.values import MAX_AMOUNT, MAX_PRICE

__all__ = [
    "MAX_AMOUNT",
    "MAX_PRICE",
    "checked_charges",
    "checked_events",
    "checked_forecast",
    "checked_jobs",
    "checked_load",
]
