"""What is known at a moment: sources and forecasts put together into tariffs, load and problems."""
