"""From a recording to a proposed configuration, for `epagent init`."""
