"""Whole jobs, which a dispatcher holds and releases every few seconds."""
