"""Coincident peaks: where they fell, where they may fall, alerts, and their place in the books."""
