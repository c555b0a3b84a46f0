"""The handshake, polling and signals that all PLC drivers share. See docs/station.md."""
