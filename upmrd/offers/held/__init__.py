"""Paying only for work that is held."""
