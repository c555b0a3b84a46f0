"""Simulated machines around the real daemon: a robot cell with a broker, and a press with a PLC."""
