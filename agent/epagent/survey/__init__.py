"""Proposes a configuration for a recording, for `epagent init`."""
