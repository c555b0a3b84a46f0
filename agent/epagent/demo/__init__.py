"""A simulated robot cell: an embedded broker, an arm, and the real daemon."""
