"""From cycles to verdicts and alarms. Synchronous."""
