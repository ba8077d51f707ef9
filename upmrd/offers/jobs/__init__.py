"""Offers and plans for pools of jobs, from trials of whole jobs."""
