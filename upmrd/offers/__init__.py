"""Choosing a cycle's offer and plan, publishing its card, and tenants' declarations."""
