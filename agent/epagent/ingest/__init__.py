"""Turns the bytes from a source into cycles. Nothing here does I/O or waits."""
