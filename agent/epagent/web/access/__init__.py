"""Who may connect, and who may act."""
