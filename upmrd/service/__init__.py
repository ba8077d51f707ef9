"""The daemon: timers, worker processes, metrics and HTTP."""
