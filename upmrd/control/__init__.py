"""Deciding one slot: the site's snapshot, its scenarios and costs, and the decision."""
