"""The ways to advance the temperature in time."""
