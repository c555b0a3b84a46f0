"""Simulated machines around the real agent: a robot cell with a broker, and a press with a PLC."""
