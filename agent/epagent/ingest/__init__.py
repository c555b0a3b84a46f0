"""Bytes to tables (framing, formats) to cycles (assembly). Pure and synchronous."""
