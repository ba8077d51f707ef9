"""Paid events: entering them, pricing them, and settling them from the meter."""
