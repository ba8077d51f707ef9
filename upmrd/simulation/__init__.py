"""What would happen: backtests, sweeps, comparisons and previews. None touches the daemon's state."""
