"""Offers and plans for pools of jobs, from replays of whole jobs."""
