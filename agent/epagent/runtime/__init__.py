"""Monitors, the pipeline, and the daemon around them."""
