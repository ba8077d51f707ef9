"""Holding and releasing jobs, every few seconds and apart from planning."""
