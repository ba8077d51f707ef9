"""The daemon's state, in one versioned SQLite file. Times are Unix seconds, and records are JSON."""
