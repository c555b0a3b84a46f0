"""Turns tables into cycles: `mapping` picks the sensors, `cutters` cuts, and `curves` resamples."""
