"""Turns bytes into tables. `parser` says how to add a format, and `decoder` runs the parsers."""
