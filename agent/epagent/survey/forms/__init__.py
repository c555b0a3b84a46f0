"""Lays out a sample as a sheet, in each form that it may have."""
