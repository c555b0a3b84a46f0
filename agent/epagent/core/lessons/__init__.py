"""Applies what operators teach: good cycles that alarmed, and faults."""
