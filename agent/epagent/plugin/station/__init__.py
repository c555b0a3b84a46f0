"""An in-line station: all that is the same for every kind of PLC. See docs/station.md."""
