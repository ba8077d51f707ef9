"""Deciding one slot: scenarios of load, the look-ahead programme, and the dispatch."""
