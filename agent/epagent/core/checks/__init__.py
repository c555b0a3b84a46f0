"""What correlation cannot see: alignment, measures, their limits, and the reasons for an alarm."""
