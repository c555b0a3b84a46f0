"""Carries out the commands that `epagent.command_table` lists. Nothing here uses an event loop."""
