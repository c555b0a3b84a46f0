"""Stores everything that must survive a restart, in one SQLite database."""
