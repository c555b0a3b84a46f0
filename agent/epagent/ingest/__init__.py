"""Bytes to cycles. Pure and synchronous."""
