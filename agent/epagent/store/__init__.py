"""All that survives a restart, in one SQLite database."""
