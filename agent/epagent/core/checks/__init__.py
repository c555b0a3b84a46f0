"""The checks for what the EP chart cannot see: alignment, measures, limits, and reasons for alarms."""
