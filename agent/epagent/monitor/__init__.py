"""Turns cycles into verdicts and alarms. Nothing here uses an event loop."""
