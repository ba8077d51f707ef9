"""The steps that the daemon and the backtest both take."""
