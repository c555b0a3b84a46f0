"""Conformance tests for plugins. They raise AssertionError, and need no test framework."""

from epagent.plugin.testing.plugins import check_sink, check_source
from epagent.plugin.testing.stations import check_station

__all__ = ["check_sink", "check_source", "check_station"]
