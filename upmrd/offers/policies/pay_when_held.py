"""Paying only for held work has a package of its own."""

from upmrd.offers.held.policy import choose as choose
