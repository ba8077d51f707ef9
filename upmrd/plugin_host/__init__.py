"""Finding plugins, calling them under guard, and checking what they return."""
